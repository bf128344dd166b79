"""Seeded, spoilt inputs for every parser. Each must give data or an InputError, within limits of time and memory."""
