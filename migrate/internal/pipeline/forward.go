package pipeline

// Visitor is the old name of LookupScope.
//
//go:fix inline
type Visitor = LookupScope

// OpenLibrary is the old name of OpenDedupSources.
//
//go:fix inline
func (r *Receiver) OpenLibrary(scope LookupScope) { r.OpenDedupSources(scope) }
