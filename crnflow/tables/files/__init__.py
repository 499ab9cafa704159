"""Files as such: their text, XML, and writing them whole."""
