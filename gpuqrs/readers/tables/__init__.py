"""Parse text into columns, and turn the columns of any table into a record with the right timing."""
