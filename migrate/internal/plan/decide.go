package plan

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"handoff/internal/peers"
	"handoff/internal/sharing"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/store"
	"handoff/storage"
)

// A Planner decides at the destination. It takes each disk from the top down:
//
//	relate.go    whether a layer here is the source's own storage
//	target.go    where a writable layer goes, and what may be replaced
//	mirror.go    what lies beneath a mirror
//	readonly.go  ISOs and backing files
//	replica.go   a disk that the guest's replica has
type Planner struct {
	Tracker   *storage.Tracker
	Catalog   *storage.Catalog
	LeftDisks storage.Departures
	History   sharing.Separations
	// Directories are where a peer's images may be. SharedDirectories are among them.
	Directories, SharedDirectories []string
	// SharedVolumes are patterns for network disks.
	SharedVolumes []string
	// Extensions are those that both hosts have.
	Extensions protocol.Extensions
}

// NewPlanner returns the planner of a host, with its present settings.
func NewPlanner(host *local.Host, extensions protocol.Extensions) *Planner {
	settings := host.Settings()
	return &Planner{
		Tracker: host.Tracker, Catalog: host.Catalog, LeftDisks: host.LeftDisks(),
		History:           sharing.Separations(host.StateDir),
		Directories:       settings.PeerDirectories(),
		SharedDirectories: settings.SharedDirectories, SharedVolumes: settings.SharedVolumes,
		Extensions: extensions,
	}
}

// A Guest is one that a peer wants to bring.
type Guest struct {
	// Definition is the one for this host.
	Definition *domxml.Definition
	Disks      []protocol.DiskOffer
	// FullCopy means that mirrors take in the backing files, as with --copy-storage-all.
	FullCopy  bool
	IsStopped bool
	// Neighbours are the definitions of all domains on this host.
	Neighbours []*domxml.Definition
	// Map is for the backing files that the definition leaves out.
	Map peers.Map
	// Replica is nil unless it has one here. Point is the one that the source names, unless IsCheck.
	Replica *store.Copy
	Point   string
	IsCheck bool
	// Reclaimable is the room that the handoff may free for itself, by file system.
	Reclaimable map[uint64]int64
}

// A decision is the plan for one guest, while it is made.
type decision struct {
	*Planner
	ctx   context.Context
	guest Guest
	// layers are those of the disks so far.
	layers []*Layer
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
	notCopiedWhenStopped = "would be left behind: it is not known to be shared, " +
		"and only QEMU can copy a block device, a network disk or a shareable disk. " +
		"Start the guest, and move it then"
	notProvedShared = "would be left behind, as it is not copied and is not proved to be shared. It " +
		mayBeLiveDisk + ", and migrate with --copy-storage-all"
	notSameServer = "would be left behind: it is not copied, and the hosts name no server in common for it. " +
		"If both reach the same disk, add %q to shared_volumes in handoff.toml at the destination. " +
		"If they do not, prepare it there and migrate with --copy-storage-all"
	otherChain = "cannot be carried: its backing chain at the destination has another length"
)

func (l *Layer) explain(err error) error {
	return fmt.Errorf("disk %s (%s) %w", l.Disk.Target, l.Name(), err)
}

// Decide plans a handoff. It returns every layer, and one obstacle for each disk that it refuses.
func (p *Planner) Decide(ctx context.Context, guest Guest) (layers []*Layer, obstacles []error) {
	if len(guest.Disks)-countParts(guest.Disks) != len(guest.Definition.Disks) {
		obstacles = append(obstacles, errors.New("the domain's XML for the destination has other disks than the guest"))
	}
	plan := &decision{Planner: p, ctx: ctx, guest: guest}
	for i := range guest.Disks {
		d, err := placeDisk(guest, &guest.Disks[i])
		plan.layers = append(plan.layers, d.chain...)
		if err == nil {
			err = plan.decideDisk(d)
		}
		if err != nil {
			d.setAction(protocol.Refuse)
		}
		if err != nil && !errors.Is(err, errNamedAlready) {
			obstacles = append(obstacles, err)
		}
	}
	return plan.layers, append(obstacles, checkSpace(plan.layers, guest.Reclaimable)...)
}

func (p *decision) decideDisk(d disk) error {
	if len(d.chain) == 0 {
		return p.decideWithoutLayers(d)
	}
	if d.offer.IsMissing {
		return decideMissing(d)
	}
	top := d.chain[0]
	if d.offer.IsInReplica {
		if err := p.decideInReplica(d); err != nil {
			return top.explain(err)
		}
		return nil
	}
	var err error
	if top.IsWritable() {
		err = p.decideWritable(d)
	} else {
		err = p.decideReadOnly(d.chain)
	}
	if err != nil {
		return err
	}
	if d.hasOtherChain && top.Action != protocol.Mirror && top.Action != protocol.Share {
		return top.explain(errors.New(otherChain))
	}
	d.restate()
	return p.confineStated(d)
}

// decideWithoutLayers is for a network disk, as 0.1.0 offers it.
func (p *decision) decideWithoutLayers(d disk) error {
	if p.isSharedVolume(d.offer.Server, d.Address) {
		return nil
	}
	return fmt.Errorf("disk %s (%s) "+notSameServer, d.Target, d.Address, d.Address.Volume())
}

// confineStated is for the layers that the XML names and the plan has not looked at.
func (p *decision) confineStated(d disk) error {
	if edit := d.chain[0].Edit; edit != nil && edit.Ends {
		return nil
	}
	return errors.Join(p.ConfineAll([]domxml.Disk{d.Disk})...)
}

func (p *decision) decideWritable(d disk) error {
	top := d.chain[0]
	if err := p.decideTop(d); err != nil {
		return top.explain(err)
	}
	switch {
	case top.Action == protocol.Mirror:
		return p.decideBeneathMirror(d)
	case top.IsNetwork():
		d.chain[1:].setAction(protocol.Skip) // Its backing files are its server's concern.
		return nil
	}
	return p.decideReadOnly(d.chain[1:])
}

func (p *decision) decideTop(d disk) error {
	top := d.chain[0]
	if err := p.inspect(top); err != nil {
		return err
	}
	isLeftBehind := d.offer.Method == protocol.NotCopied
	switch {
	case top.Verdict.Relation == sharing.Shared:
		top.Action = protocol.Share
		return nil
	case isLeftBehind && d.offer.IsStored:
		return errors.New(notCopiedWhenStored)
	case isLeftBehind && p.guest.IsStopped:
		return errors.New(notCopiedWhenStopped)
	case isLeftBehind && top.IsNetwork():
		return fmt.Errorf(notSameServer, d.Address.Volume())
	case isLeftBehind && top.Verdict.Relation == sharing.Unknown:
		return errors.New(notProvedShared)
	case isLeftBehind:
		return errors.New(notCopied)
	case d.offer.Method == protocol.Mirrored:
		top.Action = protocol.Mirror
		return p.chooseMirrorTarget(d)
	}
	top.Action = protocol.CopyFile
	if err := top.checkCopyable(); err != nil {
		return err
	}
	return p.checkNewImage(top)
}

// Predict says which files of a disk a handoff would send. It is for sending ahead, where a
// wrong answer costs only bytes, so a file that a handoff would refuse counts as one to send.
func (p *Planner) Predict(ctx context.Context, files []protocol.PresendFile) (plans []protocol.LayerPlan) {
	offer := &protocol.DiskOffer{Writable: len(files) > 0 && files[0].Writable, Method: protocol.Tracked}
	d := disk{offer: offer}
	for _, file := range files {
		offer.Layers = append(offer.Layers, protocol.LayerOffer{
			Info: storage.Info{Layer: file.Layer}, Proof: file.Proof, Evidence: file.Evidence,
		})
	}
	if len(files) > 0 {
		d.Source = domxml.Source{Path: files[0].Path, Format: string(files[0].Format)}
	}
	d.placeLayers(peers.Map{})
	plan := &decision{Planner: p, ctx: ctx, guest: Guest{Definition: &domxml.Definition{}}}
	readOnly := d.chain
	if offer.Writable {
		readOnly = d.chain[1:]
		_ = plan.decideTop(d) // Whatever is not shared counts as one to send.
	}
	_ = plan.decideReadOnly(readOnly)
	for _, layer := range d.chain {
		if !slices.Contains([]protocol.Action{protocol.Share, protocol.Compare, protocol.Skip}, layer.Action) {
			layer.Action = protocol.CopyFile
		}
		plans = append(plans, protocol.LayerPlan{Action: layer.Action})
	}
	return plans
}
