package disks

import (
	"slices"

	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/reduce"
	"handoff/storage"
)

// Open takes the plan for each layer of the offered disks, and opens the files that will be read. Close must
// follow, even if it fails.
func (d *Sender) Open(tracker *storage.Tracker, offers []protocol.DiskOffer, plans []protocol.LayerPlan) error {
	for i := range offers {
		disk := &offers[i]
		for depth, offer := range disk.Layers {
			index := len(d.layers)
			l := &layer{
				Info: offer.Info, space: protocol.LayerSpace(index), disk: disk, depth: depth, plan: plans[index],
				isClosed: d.IsStopped || disk.IsStored,
			}
			d.layers = append(d.layers, l)
			if err := l.open(tracker); err != nil {
				return l.explain(err)
			}
		}
	}
	return nil
}

// Close is for when nothing is being sent any more.
func (d *Sender) Close() {
	for _, l := range d.layers {
		l.close()
	}
}

// PrepareRequest offers the bases that the disks have most in common with.
func (d *Sender) PrepareRequest(tracker *storage.Tracker) (*protocol.PrepareRequest, error) {
	request := &protocol.PrepareRequest{
		BaseOf: map[reduce.Space]storage.ContentID{}, LUKSHeaders: map[reduce.Space]protocol.Packed{},
	}
	for _, l := range d.layers {
		if l.plan.Action.Writes() && l.disk.Layers[l.depth].LUKS != "" {
			header, err := plan.ReadLUKSHeader(tracker, l.Layer)
			if err != nil {
				return nil, l.explain(err)
			}
			request.LUKSHeaders[l.space] = protocol.Pack(header)
		}
		if l.plan.Action == protocol.Compare {
			request.Bases = append(request.Bases, l.plan.Content)
		}
		if l.base != "" {
			request.BaseOf[l.space] = l.base
			request.Bases = append(request.Bases, l.base)
		}
	}
	return request, nil
}

// DropBasesExcept has a tracked disk sent whole if the destination lacks its base.
func (d *Sender) DropBasesExcept(common []storage.ContentID) {
	for _, l := range d.layers {
		if l.tracked != nil && !slices.Contains(common, l.base) {
			l.base = ""
			l.firstPass = l.image.Data()
		}
	}
}

// Origins names the base that memory and each disk started as, where the peer has it. The guesses
// go from the worst to the best, and each replaces the one before.
func (d *Sender) Origins(catalog *storage.Catalog, common []storage.ContentID) map[reduce.Space]int {
	origins := map[reduce.Space]int{}
	guess := func(space reduce.Space, id storage.ContentID) {
		if i := slices.Index(common, id); i >= 0 {
			origins[space] = i
		}
	}
	named, _ := catalog.Bases() // A base that cannot be read costs only bytes.
	for _, base := range named {
		if base.Memory != nil {
			guess(protocol.MemorySpace, base.Memory.ID)
		}
	}
	for i, l := range d.layers {
		for _, base := range named {
			guess(l.space, base.Disk.ID)
		}
		guess(l.space, l.base)
		if l.depth+1 < len(l.disk.Layers) {
			guess(l.space, d.layers[i+1].plan.Content)
		}
	}
	return origins
}
