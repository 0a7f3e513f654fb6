"""The methods of `sample`, and the checks of their chains."""
