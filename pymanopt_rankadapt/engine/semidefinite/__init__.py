"""What a run on ``BoundedRankPSD`` does differently. The loop is the same."""
