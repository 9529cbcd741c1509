"""The row and column covariances: their 98 structures, eigen form, update, prior and draws."""
