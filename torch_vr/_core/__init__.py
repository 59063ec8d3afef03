"""Small helpers that every other package may use. They import nothing from those packages."""
