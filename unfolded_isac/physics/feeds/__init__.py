"""The feeds."""

from unfolded_isac.physics.feeds.ideal import IdealFeed
from unfolded_isac.physics.feeds.loaded import LoadedFeed

__all__ = ["IdealFeed", "LoadedFeed"]
