"""Files in and out. Component order, frame and unit change only here."""
