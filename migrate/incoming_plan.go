package migrate

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"handoff/internal/sharing"
	"handoff/internal/virt"
	"handoff/migrate/rpc"
	"handoff/storage"
)

// An incomingLayer is one file of one of the guest's disks, as it will be here.
type incomingLayer struct {
	layerFate
	// offer has this host's path and format, but the source's sizes.
	offer layerOffer
	disk  *diskOffer
	top   bool
	// keepOld is set where the file in the way is only probably an older copy.
	keepOld bool
	// unchanged reports whether its place is still as the plan found it.
	unchanged func() bool

	replacement storage.Replacement
	file        *storage.FileWriter
	// isActive means that QEMU has its locks on a file that we filled.
	isActive bool
	device   *deviceWriter
	damaged  []storage.Extent // in its seed
	thin     *storage.Thin
	backing  *storage.Image
}

func (l *incomingLayer) isWritten() bool  { return l.Way == wayFile || l.Way == wayMirror }
func (l *incomingLayer) isWritable() bool { return l.top && l.disk.Writable }

// plan decides the way of each layer, or refuses. It changes nothing.
func (in *incoming) plan(r *planRequest) (answer reply, err error) {
	if err := in.readPlan(r); err != nil {
		return answer, err
	}
	if in.stage = planned; in.migration.Flags.Has(rpc.Offline) {
		return answer, in.confineAll(in.definition)
	}
	in.host.dropStale(in.peer, in.definition.UUID)
	var others []*virt.Definition
	err = withDomain(in.ctx, in.definition.UUID, func(conn *virt.Conn, _ *virt.Domain, state virt.State) (err error) {
		if state != virt.Off {
			return errAlreadyHere
		}
		others, err = conn.AllDefinitions()
		return errors.Join(err, conn.Locate(in.definition))
	})
	if err != nil {
		return answer, err
	}
	if len(r.Disks) != len(in.definition.Disks) {
		return answer, errors.New("the domain's XML for the destination has other disks than the guest")
	}
	for i := range r.Disks {
		if err := in.planDisk(&r.Disks[i], others); err != nil {
			return answer, err
		}
	}
	for _, layer := range in.layers {
		answer.Fates = append(answer.Fates, layer.layerFate)
	}
	return answer, errors.Join(in.confineAll(in.definition), in.checkSpace())
}

var errAlreadyHere = errors.New("a domain with this UUID is already active there")

func (in *incoming) readPlan(r *planRequest) (err error) {
	if in.migration, err = rpc.ParseMigration(rpc.Prepare, r.Arguments); err != nil {
		return err
	}
	if err := checkFlags(in.migration); err != nil {
		return err
	}
	if in.definition, err = virt.ParseDefinition(in.migration.Get(rpc.DomainXML)); err != nil {
		return err
	}
	if name := in.migration.Get(rpc.DomainName); name != "" {
		in.definition.Name = name
		in.migration.Set(rpc.DomainName, name)
	}
	in.id, in.isTracked, in.keepsMemory = r.ID, r.Tracked, r.KeepsMemory
	targets, layers := map[string]bool{}, 0
	for _, disk := range r.Disks {
		targets[disk.Target], layers = true, layers+1+len(disk.Layers)
		for _, l := range disk.Layers {
			if min(l.Size, l.FileSize, l.Allocated) < 0 || max(l.Size, l.FileSize, l.Allocated) > storage.MaxDiskSize {
				return fmt.Errorf("disk %q is over the limit of 16 TiB", disk.Target)
			}
		}
	}
	if !validID.MatchString(r.ID) || len(targets) != len(r.Disks) || layers > maxLayers {
		return fmt.Errorf("the plan is malformed, or has more than %d disks and images", maxLayers)
	}
	return nil
}

func (in *incoming) confine(path string) (string, error) {
	return storage.Confine(path, in.host.config().PeerDirectories())
}

// confineAll checks every image that a definition names.
func (in *incoming) confineAll(definition *virt.Definition) error {
	err := withDomain(in.ctx, definition.UUID, func(conn *virt.Conn, _ *virt.Domain, _ virt.State) error { return conn.Locate(definition) })
	if err != nil {
		return err
	}
	for _, disk := range definition.Disks {
		for _, source := range append([]virt.Source{disk.Source}, disk.Backing...) {
			if source.Server != "" {
				continue
			}
			if _, err := in.confine(source.Path); err != nil {
				return fmt.Errorf("disk %s: %w", disk.Target, err)
			}
		}
	}
	return nil
}

func (in *incoming) planDisk(offer *diskOffer, others []*virt.Definition) error {
	i := slices.IndexFunc(in.definition.Disks, func(d virt.Disk) bool { return d.Target == offer.Target })
	if i < 0 {
		return fmt.Errorf("disk %q is missing from the domain's XML for the destination", offer.Target)
	}
	disk := in.definition.Disks[i]
	if offer.Writable = offer.Writable || !disk.ReadOnly; len(offer.Layers) == 0 || disk.Path == "" {
		if len(offer.Layers) > 0 || disk.Server == "" || disk.Server != offer.Server {
			return fmt.Errorf("disk %s would be left behind: it is not a file, a block device, or a network disk with the same address on both hosts", disk.Target)
		}
		return nil
	}
	layers := in.locateLayers(offer, disk)
	in.layers = append(in.layers, layers...)
	for depth, layer := range layers {
		if layer.Way == wayUnused {
			continue
		}
		if err := in.planLayer(layer, layers[depth+1:], others); err != nil {
			return fmt.Errorf("disk %s (%s) %w", disk.Target, layer.offer.Path, err)
		}
	}
	return nil
}

// locateLayers gives each layer its place on this host.
func (in *incoming) locateLayers(offer *diskOffer, disk virt.Disk) (layers []*incomingLayer) {
	stated := append([]virt.Source{disk.Source}, disk.Backing...)
	// A full copy needs no backing file, where the target was made without one.
	flat := false
	if len(stated) == 1 && offer.Carriage == mirrored && in.migration.Flags.Has(rpc.CopyAll) {
		made, err := storage.Inspect(storage.Layer{Path: disk.Path, Format: storage.Format(disk.Format)})
		flat = disk.Format == string(storage.Raw) || err == nil && made.Backing == nil
	}
	for depth, l := range offer.Layers {
		layer := &incomingLayer{offer: l, disk: offer, top: depth == 0}
		if layer.offer.Backing = nil; depth < len(stated) {
			layer.offer.Layer = storage.Layer{Path: stated[depth].Path, Format: storage.Format(stated[depth].Format)}
		}
		if depth > 0 && flat {
			layer.Way = wayUnused
		} else if depth > 0 {
			layers[depth-1].offer.Backing = &layer.offer.Layer
		}
		if layer.offer.Format != l.Format && (depth > 0 || offer.Carriage != mirrored) {
			layer.offer.Obstacle = "its format at the destination is another"
		}
		layers = append(layers, layer)
	}
	if len(stated) > 1 && len(stated) != len(layers) && layers[0].offer.Obstacle == "" {
		layers[0].offer.Obstacle = "its backing chain at the destination has another length"
	}
	return layers
}

// planLayer returns errors that go on from the layer's name.
func (in *incoming) planLayer(layer *incomingLayer, below []*incomingLayer, others []*virt.Definition) (err error) {
	if layer.Path, err = in.confine(layer.offer.Path); err != nil {
		return fmt.Errorf("is refused: %w", err)
	}
	layer.unchanged = storage.Watch(layer.Path)
	_, err = os.Stat(layer.Path)
	absent := errors.Is(err, fs.ErrNotExist)
	verdict, declared, err := in.host.relate(layer.offer, layer.Path)
	if err != nil {
		return fmt.Errorf("cannot be read: %w", err)
	}
	layer.Verdict = &verdict
	switch {
	case verdict.Relation == sharing.Shared:
		layer.Way = wayShared
		return nil
	case declared:
		return errors.New(notAsDeclared)
	case layer.isWritable() && layer.disk.Carriage == uncarried && verdict.Relation == sharing.Unknown:
		return errors.New("would be left behind, as it is not copied and is not proved to be shared. It " + mayBeLiveDisk + ", and migrate with --copy-storage-all")
	case layer.isWritable() && layer.disk.Carriage == uncarried:
		return errors.New("would be left behind: it is neither copied, tracked nor shared. " +
			"Migrate with --copy-storage-all and without --tunnelled, and name it in any --migrate-disks; or run `handoff track` and restart the guest")
	case layer.offer.Obstacle != "":
		return fmt.Errorf("cannot be carried: %s", layer.offer.Obstacle)
	case layer.isWritable():
		return in.planTarget(layer, absent, others)
	case absent && slices.ContainsFunc(in.layers, func(l *incomingLayer) bool { return l.Way == wayFile && l.Path == layer.Path }):
		layer.Way = wayUnused // two disks have this backing file
		return nil
	case absent:
		layer.Way = wayFile
		return nil
	}
	return in.planPresent(layer, below)
}

// planPresent names the content of a read-only file, for the source to compare. That
// content takes in the layers below, so they need no check of their own.
func (in *incoming) planPresent(layer *incomingLayer, below []*incomingLayer) error {
	if err := in.checkChain(layer, below); err != nil {
		return fmt.Errorf("is not the source's file: %w", err)
	}
	for _, lower := range below {
		lower.Way = wayUnused
	}
	indexed, err := in.host.Catalog.Identify(in.ctx, storage.Layer{Path: layer.Path, Format: layer.offer.Format})
	if err != nil {
		return fmt.Errorf("cannot be compared with the source's: %w", err)
	}
	layer.Way, layer.Content = wayPresent, indexed.ID
	return nil
}

// checkChain fails unless an image's header, and each one that leads on to, names the
// planned backing file. A header is a path that a peer names, like any other.
func (in *incoming) checkChain(layer *incomingLayer, below []*incomingLayer) error {
	for _, l := range append([]*incomingLayer{layer}, below...) {
		if _, err := in.confine(l.offer.Path); err != nil {
			return err
		}
		info, err := storage.Inspect(l.offer.Layer)
		if err != nil {
			return err
		}
		has, wants := info.Backing, l.offer.Backing
		if (has == nil) != (wants == nil) || has != nil && (!storage.SameFile(has.Path, wants.Path) || has.Format != "" && has.Format != wants.Format) {
			return fmt.Errorf("%s has another backing file than the guest's chain", l.offer.Path)
		}
	}
	return nil
}
