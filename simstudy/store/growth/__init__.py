"""Running a study into an existing store: finding what has changed, and which results may be kept.

Start reading at `grow.opened_for`.
"""
