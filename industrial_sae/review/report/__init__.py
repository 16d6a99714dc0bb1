"""The report is the HTML page on which a run is reviewed before it is signed."""
