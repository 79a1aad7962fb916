"""The antenna: its elements, the feeds that carry them, and its embedded patterns."""
