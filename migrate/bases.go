package migrate

import (
	"slices"

	"handoff/reduce"
	"handoff/storage"
)

// maxBases leaves a place for the cache.
const maxBases = reduce.MaxBases - 1

// offerBases adds all else that has an index to those that come first.
func offerBases(catalog *storage.Catalog, ids []storage.ContentID) []storage.ContentID {
	for _, content := range catalog.Contents() {
		if !slices.Contains(ids, content.ID) {
			ids = append(ids, content.ID)
		}
	}
	return ids
}

// adoptBases opens the bases that the destination also has.
func adoptBases(catalog *storage.Catalog, ids []storage.ContentID) (bases []reduce.Base) {
	contents := catalog.Contents()
	for _, id := range ids {
		if index := openContent(contents, id); index != nil {
			bases = append(bases, index)
		} else {
			bases = append(bases, lostBase{})
		}
	}
	return bases
}

// openContent returns nil if no index of that content can be used.
func openContent(contents []storage.Indexed, id storage.ContentID) *storage.Index {
	for _, content := range contents {
		if content.ID != id {
			continue
		}
		if index, err := content.Open(); err == nil && index.ID() == id {
			return index
		} else if err == nil {
			index.Close()
		}
	}
	return nil
}

// A lostBase keeps the place of one whose index is damaged here.
type lostBase struct{}

func (lostBase) Find(reduce.Digest) (int64, bool)          { return 0, false }
func (lostBase) Features() reduce.FeatureTable             { return nil }
func (lostBase) Read(int64, []byte, []reduce.Digest) []int { return []int{0} }

func closeBases(bases []reduce.Base) {
	for _, base := range bases {
		if index, ok := base.(*storage.Index); ok {
			index.Close()
		}
	}
}

// origins names the base that memory and each disk started as, where the peer has it.
func (o *outgoing) origins(common []storage.ContentID) map[reduce.Space]int {
	origins := map[reduce.Space]int{}
	prefer := func(space reduce.Space, id storage.ContentID) {
		if i := slices.Index(common, id); i >= 0 {
			origins[space] = i
		}
	}
	named, _ := o.host.Catalog.Bases() // those that can be read
	for _, base := range named {
		if base.Memory != nil {
			prefer(memorySpace, base.Memory.ID)
		}
	}
	for i, layer := range o.layers {
		for _, base := range named {
			prefer(layer.space, base.Disk.ID)
		}
		if prefer(layer.space, layer.seed); layer.Backing != nil {
			prefer(layer.space, o.layers[i+1].content)
		}
	}
	return origins
}
