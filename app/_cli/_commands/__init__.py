"""The commands, a module for each area of work. Importing a module registers its commands."""
