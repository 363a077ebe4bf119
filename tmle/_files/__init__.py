"""Read tables as statisticians save them."""
