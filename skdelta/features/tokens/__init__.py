"""MASH tokens: their arithmetic, and how windows become them."""
