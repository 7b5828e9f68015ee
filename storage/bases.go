package storage

import (
	"handoff/storage/internal/catalog"
	"handoff/storage/internal/index"
)

type (
	// A ContentID names a disk by what its guest sees, whatever its format or path.
	ContentID = index.ContentID
	// Indexed is a disk, or a file of memory pages, that has an index.
	Indexed = index.Indexed
	// An Index is a base's disk or memory, as the reducer and the tracker use it.
	Index = index.Index
	// A Catalog holds the indexes on this host: of bases, and of images that serve as bases by themselves.
	Catalog = catalog.Catalog
	// A Base is a disk, and perhaps its memory, that guests have much in common with.
	Base = catalog.Base
	// A BaseSource is what to make a base of.
	BaseSource = catalog.BaseSource
	// A Part is a base's disk or its memory, as a peer describes it.
	Part = catalog.Part
	// A Delivery is a base that a peer is sending.
	Delivery = catalog.Delivery
)

// ErrHasBase means that the base which a peer offers is here already.
var ErrHasBase = catalog.ErrHasBase

// NewCatalog returns the catalog in a state directory.
func NewCatalog(stateDir string) *Catalog { return catalog.New(stateDir) }
