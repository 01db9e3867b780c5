"""The registration methods, and what several of them share."""
