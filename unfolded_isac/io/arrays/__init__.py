"""The numeric arrays in a file, listed before any is read. Nothing is ever unpickled.

Shapes are as the file's author sees them, so in MATLAB's order for a .mat of any version.
"""
