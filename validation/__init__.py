"""Objects and measures by which accuracy is judged. The tests and the scripts share them; they are not installed."""
