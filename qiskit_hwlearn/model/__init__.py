"""The linear model: what a shot measures, and the weights that turn shots into estimates."""
