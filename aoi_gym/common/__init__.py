"""Utilities that know nothing about the age of information: errors, checks, files and specs."""
