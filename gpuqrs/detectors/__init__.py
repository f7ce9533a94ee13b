"""One file or folder for each method, each reading like its paper's block diagram."""
