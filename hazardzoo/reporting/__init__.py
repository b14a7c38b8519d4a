"""What leaves the program: the HTML report, and tables for spreadsheets."""
