package migrate

import (
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"slices"
	"sync/atomic"

	"handoff/internal/sharing"
	"handoff/internal/virt"
	"handoff/migrate/rpc"
	"handoff/reduce"
	"handoff/storage"
)

// An outgoingLayer is one file of one of the guest's disks.
type outgoingLayer struct {
	storage.Info
	space    reduce.Space
	disk     *diskOffer
	top      bool
	way      way
	evidence *sharing.Evidence
	// content is known for a file that the destination has too.
	content storage.ContentID

	// Of a file that is sent byte for byte:
	image   *storage.Image
	tracked *storage.TrackedDisk // nil if it never changes
	seed    storage.ContentID    // the base that first leaves out, or ""
	first   iter.Seq[storage.Extent]

	// Of a mirror:
	grid     storage.Grid
	exported atomic.Bool
}

// plan agrees with the destination on the way of each layer.
func (o *outgoing) plan(m *rpc.Migration, plan *planRequest) (*prepareRequest, error) {
	var proofs []func()
	defer func() {
		for _, withdraw := range proofs {
			withdraw()
		}
	}()
	if !m.Flags.Has(rpc.Offline) {
		if err := o.survey(m, plan, &proofs); err != nil {
			return nil, err
		}
	}
	answer, err := o.channel.call(o.ctx, request{Plan: plan})
	if err != nil {
		return nil, err
	}
	if len(answer.Fates) != len(o.layers) {
		return nil, errors.New("the peer's plan does not cover the guest's disks")
	}
	free, _, err := storage.FreeSpace(o.host.StateDir)
	if err != nil {
		return nil, err
	}
	ask := &prepareRequest{streamOffer: streamOffer{HistoryBlocks: historyWithin(free)}, Seeds: map[reduce.Space]storage.ContentID{}}
	for i, layer := range o.layers {
		if err := o.accept(layer, answer.Fates[i]); err != nil {
			return nil, fmt.Errorf("disk %s (%s): %w", layer.disk.Target, layer.Path, err)
		}
		if answer.Fates[i].Way == wayPresent {
			ask.Bases = append(ask.Bases, answer.Fates[i].Content)
		}
		if layer.seed != "" {
			ask.Seeds[layer.space], ask.Bases = layer.seed, append(ask.Bases, layer.seed)
		}
	}
	ask.Bases = offerBases(o.host.Catalog, ask.Bases)
	return ask, nil
}

func (o *outgoing) survey(m *rpc.Migration, plan *planRequest, proofs *[]func()) error {
	definition, err := o.domain.Definition()
	if err == nil {
		err = o.libvirt.Locate(definition)
	}
	if err != nil {
		return err
	}
	plan.Disks = make([]diskOffer, len(definition.Disks))
	for i, disk := range definition.Disks {
		offer := &plan.Disks[i]
		*offer = diskOffer{Target: disk.Target, Export: "drive-" + disk.Alias, Writable: !disk.ReadOnly, Server: disk.Server}
		if served, err := o.host.Tracker.Open(disk.Path); err == nil {
			if !served.BypassedBy(o.qemu.PID) {
				offer.Carriage = tracked
			}
			served.Close()
		} else if !errors.Is(err, storage.ErrNotTracked) {
			return fmt.Errorf("disk %s: %w", disk.Target, err)
		}
		if isMirrored(m, disk) {
			offer.Carriage = mirrored
		}
		if offer.Layers, err = o.surveyLayers(disk, offer.Carriage, proofs); err != nil {
			return fmt.Errorf("disk %s: %w", disk.Target, err)
		}
		if disk.Path == "" && offer.Carriage == mirrored {
			return fmt.Errorf("disk %s is a network disk, which Handoff does not copy; leave it out with --migrate-disks", disk.Target)
		}
		for depth, layer := range offer.Layers {
			o.layers = append(o.layers, &outgoingLayer{Info: layer.Info, space: layerSpace(len(o.layers)), disk: offer, top: depth == 0, evidence: layer.Evidence})
		}
	}
	return nil
}

// isMirrored follows libvirt's choice of the disks that QEMU copies.
func isMirrored(m *rpc.Migration, disk virt.Disk) bool {
	if listed := m.All(rpc.MigrateDisks); len(listed) > 0 {
		return m.Flags.Has(rpc.CopyStorage) && slices.Contains(listed, disk.Target)
	}
	return m.Flags.Has(rpc.CopyStorage) && !disk.ReadOnly && !disk.Shareable
}

func (o *outgoing) surveyLayers(disk virt.Disk, carriage carriage, proofs *[]func()) (layers []layerOffer, err error) {
	if disk.Path == "" {
		return nil, nil
	}
	top := storage.Layer{Path: disk.Path, Format: storage.Format(disk.Format)}
	chain, obstacle := storage.InspectChain(top)
	if obstacle == nil && !slices.EqualFunc(chain[1:], disk.Backing, func(a storage.Info, b virt.Source) bool {
		return storage.SameFile(a.Path, b.Path) && string(a.Format) == b.Format
	}) {
		obstacle = errors.New("the backing chain in the domain's XML is not the one in the images' headers; they must be made to agree while the guest is shut off")
	}
	if obstacle == nil {
		obstacle = checkCarriable(disk, carriage, chain[0])
	}
	if obstacle != nil { // that does not matter if the disk is shared
		chain = []storage.Info{{Layer: top}}
	}
	for depth, info := range chain {
		layer := layerOffer{Info: info}
		if obstacle != nil {
			layer.Obstacle = obstacle.Error()
		}
		var withdraw func()
		layer.Proof, withdraw, err = o.host.Tracker.OfferProof(info.Path)
		if errors.Is(err, fs.ErrNotExist) && disk.ReadOnly && depth == 0 {
			return nil, fmt.Errorf("%s has been deleted, but is still attached; eject it with `virsh change-media DOMAIN %s --eject --live`", info.Path, disk.Target)
		} else if err != nil {
			return nil, err
		}
		*proofs = append(*proofs, withdraw)
		if layer.Evidence, err = gatherEvidence(o.ctx, o.host.Tracker, info.Path, depth == 0 && carriage == mirrored); err != nil {
			return nil, err
		}
		if layer.Owner, err = storage.OwnerOf(info.Path); err != nil {
			return nil, err
		}
		layers = append(layers, layer)
	}
	return layers, nil
}

// checkCarriable fails for a disk whose guest sees something other than its image's header says.
func checkCarriable(disk virt.Disk, carriage carriage, top storage.Info) error {
	switch {
	case disk.Encrypted && carriage != uncarried:
		return errors.New("it is encrypted, so it can only be shared")
	case disk.Slice != nil && carriage == mirrored && *disk.Slice != virt.Slice{Size: top.FileSize}:
		return errors.New("it is only a slice of its file or device, so it can only be shared")
	}
	return nil
}

// accept checks the destination's way for a layer, and gets ready for it.
func (o *outgoing) accept(layer *outgoingLayer, fate layerFate) (err error) {
	layer.way, layer.content = fate.Way, fate.Content
	if err := o.confirmRelation(layer, fate); err != nil {
		return err
	}
	changes := layer.top && layer.disk.Writable
	switch {
	case fate.Way == wayShared:
		if disk, err := o.host.Tracker.Open(layer.Path); err == nil {
			defer disk.Close()
			return disk.ForgetBase() // the other host will write to it
		}
		return nil
	case fate.Way == wayMirror && layer.top && layer.disk.Carriage == mirrored:
		if image, err := storage.OpenImage(layer.Layer); err == nil {
			defer image.Close()
			layer.grid = storage.ReadGrid(image)
		}
		return nil
	case fate.Way == wayFile && changes && layer.disk.Carriage == tracked:
		return o.openTracked(layer)
	case fate.Way == wayFile && !changes:
		if layer.image, err = storage.OpenImage(storage.Layer{Path: layer.Path, Format: storage.Raw}); err == nil {
			o.atEnd(func() { layer.image.Close() })
			layer.first = layer.image.Data()
		}
		return err
	case fate.Way == wayPresent && !changes:
		own, err := o.host.Catalog.Identify(o.ctx, layer.Layer)
		if err == nil && own.ID != fate.Content {
			err = fmt.Errorf("%s at the destination has other content, on which other guests there may depend, so leave it as it is. "+
				"If it is an ISO, eject it or give it another path with --xml. If it is a backing file, `virsh blockpull` makes the guest's disk independent of it", fate.Path)
		}
		return err
	case fate.Way == wayUnused && !changes:
		return nil
	}
	return fmt.Errorf("the peer's plan for it, %q, would leave it behind", fate.Way)
}

func (o *outgoing) openTracked(layer *outgoingLayer) (err error) {
	if layer.tracked, err = o.host.Tracker.Open(layer.Path); err != nil {
		return err
	}
	o.atEnd(layer.tracked.Close)
	layer.image = layer.tracked.Image
	layer.seed, layer.first, err = layer.tracked.StartChanges()
	return err
}

func (o *outgoing) leftBehind() (paths []string) {
	for _, layer := range o.layers {
		if layer.way == wayMirror || layer.tracked != nil {
			paths = append(paths, layer.Path)
		}
	}
	return paths
}
