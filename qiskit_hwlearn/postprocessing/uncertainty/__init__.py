"""The one way to an error bar.

To first order, the error of any number is a sum of one *influence* for each independent unit of the
data. A covariance is then the sum, over the units, of the products of two numbers' influences.
"""
