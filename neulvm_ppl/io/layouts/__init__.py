"""How spikes are laid out in tables and arrays, whatever the format that holds those."""
