"""Why detectors err: tables that are worked out from a result folder and its store when they are asked for."""
