slots: null  # null: the channel is known
power_db: null  # of each user's pilots; null: system.power_db
power_dbm: null  # in its place, for a link budget
coherence: null  # in symbols, for the net rate
estimator: pursuit  # or least_squares, lmmse, a checkpoint, or your own module.Class
