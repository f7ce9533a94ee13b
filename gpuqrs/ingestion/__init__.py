"""Turn the sources that a user names into the stored signals that a job works on.

`sources` resolves each SOURCE argument and lists its files. `reading` opens a file as records with their reference
labels, and `leads` decides which channels are ECG. `packing` writes new and changed files to a store, and `in_memory`
does so for arrays. `omitted_leads` adds the leads that an earlier job did not need; like `packing`, it reads files in
parallel through `tasks`. `selection` drives all of these and picks the records and leads, and `species_warning` warns
of a signal that looks like an animal's.

The package is not called `ingest`, because it would then shadow the public function `gpuqrs.ingest`.
"""
