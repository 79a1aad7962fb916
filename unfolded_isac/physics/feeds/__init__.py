"""The feeds, by the names that `feed.kind` takes."""

from unfolded_isac.physics.feeds.ideal import IdealFeed
from unfolded_isac.physics.feeds.loaded import LoadedFeed

FEEDS: dict[str, type[IdealFeed]] = {"ideal": IdealFeed, "loaded": LoadedFeed}
