"""Trees keep their ids from run to run, and what the user did to them is kept too."""
