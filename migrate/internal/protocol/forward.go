package protocol

// Asking has been renamed.
//
//go:fix inline
const Asking = Lookups

// PostCopyPatience has been renamed.
//
//go:fix inline
const PostCopyPatience = PostCopyTimeout

// Library has been renamed.
//
//go:fix inline
type Library = DedupSources
