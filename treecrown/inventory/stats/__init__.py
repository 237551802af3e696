"""How many trees stand here, how large, and with how much timber?"""
