"""From files and other libraries' objects to a `Recording`, and back."""
