package migrate

import (
	"slices"

	"handoff/reduce"
	"handoff/storage"
)

// adoptBases opens the bases that the destination also has.
func (o *outgoing) adoptBases(ids []storage.ContentID) (bases []reduce.Base) {
	contents := o.host.Catalog.Contents()
	for _, id := range ids {
		if index := openContent(contents, id); index != nil {
			bases = append(bases, index)
		} else {
			bases = append(bases, lostBase{})
		}
	}
	for _, layer := range o.layers {
		if layer.tracked != nil && !slices.Contains(ids, layer.seed) {
			layer.seed, layer.first = "", layer.image.Data()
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

func (in *incoming) openBases(offered []storage.ContentID, answer *reply) (common reduce.Common, indexes map[storage.ContentID]*storage.Index) {
	indexes = map[storage.ContentID]*storage.Index{}
	contents := in.host.Catalog.Contents()
	for _, id := range offered {
		if len(indexes) == reduce.MaxBases || indexes[id] != nil {
			continue
		}
		if index := openContent(contents, id); index != nil {
			indexes[id], common.Bases, answer.Bases = index, append(common.Bases, index), append(answer.Bases, id)
		}
	}
	return common, indexes
}
