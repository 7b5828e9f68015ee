package plan

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"handoff/internal/sharing"
	"handoff/internal/virt"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// A Planner decides at the destination.
type Planner struct {
	Tracker   *storage.Tracker
	Catalog   *storage.Catalog
	LeftDisks storage.Departures
	// Directories are where a peer's images may be. SharedDirectories are among them.
	Directories, SharedDirectories []string
	// Extensions are those that both hosts have.
	Extensions protocol.Extensions
}

// NewPlanner returns the planner of a host, with its present settings.
func NewPlanner(host *local.Host, extensions protocol.Extensions) *Planner {
	settings := host.Settings()
	return &Planner{
		Tracker: host.Tracker, Catalog: host.Catalog, LeftDisks: host.LeftDisks(),
		Directories: settings.PeerDirectories(), SharedDirectories: settings.SharedDirectories, Extensions: extensions,
	}
}

// A Guest is one that a peer wants to bring.
type Guest struct {
	// Definition is the one for this host.
	Definition *virt.Definition
	Disks      []protocol.DiskOffer
	// FullCopy means that mirrors take in the backing files, as with --copy-storage-all.
	FullCopy bool
	// Neighbours are the definitions of all domains on this host.
	Neighbours []*virt.Definition
}

// A Layer is one file of one of the guest's disks, as it will be here.
type Layer struct {
	protocol.LayerPlan
	// Offer has this host's path and format, but the source's sizes.
	Offer protocol.LayerOffer
	Disk  *protocol.DiskOffer
	IsTop bool
	// KeepOld is set where the file in the way is only probably an older copy.
	KeepOld bool
	// Unchanged reports whether its place is still as the plan found it.
	Unchanged func() bool

	isAbsent bool
}

// IsWritable reports whether the guest writes to the layer.
func (l *Layer) IsWritable() bool { return l.IsTop && l.Disk.Writable }

// MayBeLive reports whether the layer is an empty device that nothing has shown to be
// separate from the guest's own. It may be opened, but not written.
func (l *Layer) MayBeLive() bool {
	return l.Verdict.Relation == sharing.Unknown && l.Offer.Evidence != nil && l.Offer.Evidence.IsBlank
}

// Errors about a layer go on from its name, as in "disk vda (/srv/web.img) would be left behind".
const (
	mayBeLiveDisk = "may be the very disk that the guest is using, so Handoff will not write to it. " +
		"If both hosts see this storage, add its directory to shared_directories in handoff.toml at the destination. " +
		"If they do not, give the disk a new, empty place with --xml"
	notAsDeclared = "is not the guest's disk, though shared_directories at the destination says so. " +
		"Check that the same storage is mounted or attached on both hosts"
	notCopied = "would be left behind: it is neither copied, tracked nor shared. " +
		"Migrate with --copy-storage-all and without --tunnelled, and name it in any --migrate-disks; " +
		"or run `handoff track` and restart the guest"
	notProvedShared = "would be left behind, as it is not copied and is not proved to be shared. It " +
		mayBeLiveDisk + ", and migrate with --copy-storage-all"
)

// Decide plans a handoff, or refuses it.
func (p *Planner) Decide(ctx context.Context, guest Guest) (layers []*Layer, err error) {
	if len(guest.Disks) != len(guest.Definition.Disks) {
		return nil, errors.New("the domain's XML for the destination has other disks than the guest")
	}
	for i := range guest.Disks {
		chain, err := locateDisk(guest, &guest.Disks[i])
		if err != nil {
			return nil, err
		}
		layers = append(layers, chain...)
		for depth, layer := range chain {
			err := p.decideLayer(ctx, layer, chain[depth+1:], layers)
			if err == nil && layer.IsWritable() && layer.Action.Writes() {
				err = p.checkTarget(ctx, layer, guest)
			}
			if err != nil {
				return nil, fmt.Errorf("disk %s (%s) %w", layer.Disk.Target, layer.Offer.Path, err)
			}
		}
	}
	return layers, nil
}

// Predict says which files of a disk a handoff would send. It is for sending ahead, where a
// wrong answer costs only bytes, so a file that a handoff would refuse counts as one to send.
func (p *Planner) Predict(ctx context.Context, files []protocol.PresendFile) (plans []protocol.LayerPlan) {
	disk := &protocol.DiskOffer{Writable: len(files) > 0 && files[0].Writable, Method: protocol.Tracked}
	var chain []*Layer
	for depth, file := range files {
		offer := protocol.LayerOffer{Info: storage.Info{Layer: file.Layer}, Proof: file.Proof, Evidence: file.Evidence}
		if depth+1 < len(files) {
			offer.Backing = &files[depth+1].Layer
		}
		chain = append(chain, &Layer{Offer: offer, Disk: disk, IsTop: depth == 0})
	}
	for depth, layer := range chain {
		if p.decideLayer(ctx, layer, chain[depth+1:], nil) != nil {
			layer.Action = protocol.CopyFile
		}
		plans = append(plans, protocol.LayerPlan{Action: layer.Action})
	}
	return plans
}

// decideLayer chooses a layer's action. Planned has the guest's layers so far.
func (p *Planner) decideLayer(ctx context.Context, layer *Layer, below, planned []*Layer) (err error) {
	if layer.Action == protocol.Skip {
		return nil
	}
	layer.Path, err = p.Confine(layer.Offer.Path)
	if err != nil {
		return fmt.Errorf("is refused: %w", err)
	}
	layer.Unchanged = storage.Watch(layer.Path)
	_, err = os.Stat(layer.Path)
	layer.isAbsent = errors.Is(err, fs.ErrNotExist)
	isDeclared := p.isDeclaredShared(layer.Offer.Path)
	verdict, err := p.relate(layer, isDeclared)
	if err != nil {
		return fmt.Errorf("cannot be read: %w", err)
	}
	layer.Verdict = &verdict

	isLeftBehind := layer.IsWritable() && layer.Disk.Method == protocol.NotCopied
	bringsSameFile := func(other *Layer) bool { return other.Action == protocol.CopyFile && other.Path == layer.Path }
	switch {
	case verdict.Relation == sharing.Shared:
		layer.Action = protocol.Share
	case isDeclared:
		return errors.New(notAsDeclared)
	case isLeftBehind && verdict.Relation == sharing.Unknown:
		return errors.New(notProvedShared)
	case isLeftBehind:
		return errors.New(notCopied)
	case layer.Offer.Unsupported != "":
		return fmt.Errorf("cannot be carried: %s", layer.Offer.Unsupported)
	case layer.IsWritable() && layer.Disk.Method == protocol.Mirrored:
		layer.Action = protocol.Mirror
	case layer.IsWritable():
		layer.Action = protocol.CopyFile
	case !layer.isAbsent:
		return p.identify(ctx, layer, below)
	case slices.ContainsFunc(planned, bringsSameFile):
		layer.Action = protocol.Skip // Two disks have this backing file.
	default:
		layer.Action = protocol.CopyFile
	}
	return nil
}

// Confine resolves a path that a peer names, and fails unless peers may use it.
func (p *Planner) Confine(path string) (string, error) { return storage.Confine(path, p.Directories) }

func (p *Planner) isDeclaredShared(path string) bool {
	_, err := storage.Confine(path, p.SharedDirectories)
	return err == nil
}

// relate judges whether a layer's path here is the source's storage.
func (p *Planner) relate(layer *Layer, isDeclared bool) (sharing.Verdict, error) {
	if layer.isAbsent {
		return sharing.Verdict{Relation: sharing.Separate}, nil
	}
	if p.Tracker.Proves(layer.Offer.Proof, layer.Path) {
		return sharing.Verdict{Relation: sharing.Shared}, nil
	}
	disk, err := p.Tracker.OpenBeneath(layer.Path, os.O_RDONLY)
	if err != nil {
		return sharing.Verdict{}, err
	}
	defer disk.Close()
	known := sharing.Circumstances{Declared: isDeclared, ProbeMissing: layer.Offer.Proof.Token != ""}
	return sharing.Judge(layer.Offer.Evidence, disk, known)
}

// identify names the content of a read-only file, for the source to compare, and thereby
// makes it a base. That content takes in the layers below, so they need no check of their own.
func (p *Planner) identify(ctx context.Context, layer *Layer, below []*Layer) error {
	for _, each := range append([]*Layer{layer}, below...) {
		if err := p.CheckHeader(each); err != nil {
			return fmt.Errorf("is not the source's file: %w", err)
		}
	}
	indexed, err := p.Catalog.Identify(ctx, storage.Layer{Path: layer.Path, Format: layer.Offer.Format})
	if err != nil {
		return fmt.Errorf("cannot be compared with the source's: %w", err)
	}
	layer.Action = protocol.Compare
	layer.Content = indexed.ID
	for _, lower := range below {
		lower.Action = protocol.Skip
	}
	return nil
}

// CheckHeader fails unless an image's header names the planned backing file. A header is a
// path that a peer names, like any other.
func (p *Planner) CheckHeader(layer *Layer) error {
	if _, err := p.Confine(layer.Offer.Path); err != nil {
		return err
	}
	info, err := storage.Inspect(layer.Offer.Layer)
	if err != nil {
		return err
	}
	if !isSameBacking(info.Backing, layer.Offer.Backing) {
		return fmt.Errorf("%s has another backing file than the guest's chain", layer.Offer.Path)
	}
	return nil
}

func isSameBacking(has, wants *storage.Layer) bool {
	if has == nil || wants == nil {
		return has == wants
	}
	return storage.SameFile(has.Path, wants.Path) && (has.Format == "" || has.Format == wants.Format)
}
