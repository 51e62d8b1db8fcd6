"""`InteriorPoint` where g has second-order cones."""
