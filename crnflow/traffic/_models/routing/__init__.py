"""Vehicles that keep their destination, and how they choose their routes."""
