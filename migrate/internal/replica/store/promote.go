package store

import (
	"context"
	"os"
	"path/filepath"
	"time"

	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

// A promoted guest runs on an overlay, over hard links to the files of a point. So it starts without a copy, and the
// replica can go its own way afterwards.

// A Point is one that a guest can be promoted from.
type Point struct {
	Guest
	// Replica is the ID of its replica, and Directory the one that has the directories of all replicas beside that.
	Replica, Directory string
	UUID               string
	IsKept             bool
	// Owner sent it, and Generation is the newest that it has sent. MovedTo is "" unless it has said where the guest went.
	Owner      ownership.Peer
	Generation *ownership.Generation
	MovedTo    string
	// Time is its instant, and Confirmed the latest at which the guest was still the same.
	Time, Confirmed time.Time
	// Suspicion is "" unless it may be wrong.
	Suspicion string
	Options   protocol.GuestOptions
	// Order has the interval and the policy with which its replica would turn round.
	Order control.JobOrder

	record *record
	point  *point
}

// ReadPoint returns the newest that is no later than a time. A round may drop it at any moment.
func (s *Service) ReadPoint(key string, at time.Time) (*Point, error) {
	r, err := s.records.load(key)
	if err != nil {
		return nil, err
	}
	return r.describePoint(at)
}

// SettlePoint is ReadPoint for a guest whose record names a promotion, which keeps all else from the replica. It ends
// any round and any test.
func (s *Service) SettlePoint(ctx context.Context, key string, at time.Time) (*Point, error) {
	r, release, err := s.takeDuringMove(ctx, key, func(error) {})
	defer release()
	if err != nil {
		return nil, err
	}
	if r.Test != nil {
		if err := s.endTest(ctx, r); err != nil {
			return nil, err
		}
	}
	if _, err := r.tidy(ctx, func() error { return s.records.save(r) }); err != nil {
		return nil, err
	}
	return r.describePoint(at)
}

func (r *record) describePoint(at time.Time) (*Point, error) {
	p, err := r.pointAt(at)
	if err != nil {
		return nil, err
	}
	described := &Point{
		Replica: r.ID, Directory: filepath.Dir(r.Directory), UUID: r.UUID, IsKept: r.isKept,
		Owner: r.Owner, Generation: r.Generation, MovedTo: r.MovedTo, Time: p.Time, Confirmed: p.Confirmed,
		Options: r.Options, Order: r.order(), record: r, point: p,
	}
	if p.IsSuspect {
		described.Suspicion = suspicionOf(*p)
	}
	described.Guest, err = r.guestOf(p)
	return described, err
}

func (r *record) order() control.JobOrder {
	return control.JobOrder{EverySeconds: r.EverySeconds, Quiesces: r.Options.Quiesces, Turn: &control.Turn{Keep: r.Keep}}
}

// A LinkedDisk is a disk of a point, under the names that its files have in another directory.
type LinkedDisk struct {
	// Layers are top first.
	Layers []string
	Base   storage.Layer
	// Template is nil unless the base has a backing file. IsTemplateBeside means that the base names that by a relative
	// path, since the template has lost its own.
	Template         *storage.Layer
	IsTemplateBeside bool
	Size             int64
	Key              storage.Key
}

// LinkDisk takes a directory on the replica's file system.
func (p *Point) LinkDisk(target, dir string) (LinkedDisk, error) {
	r, b := p.record, p.record.Bases[target]
	disk := LinkedDisk{Base: b.Layer, Size: p.point.layer(target).Size, Key: r.keyOf(target)}
	disk.Base.Path = filepath.Join(dir, b.Path)
	paths := r.layersOf(p.point, target)
	for _, path := range paths {
		disk.Layers = append(disk.Layers, filepath.Join(dir, filepath.Base(path)))
	}
	paths = append(paths, r.path(b.Path))
	if b.Template != nil {
		disk.Template, disk.IsTemplateBeside = new(b.Template.Layer), b.Template.IsGone
	}
	if disk.IsTemplateBeside {
		disk.Template.Path = filepath.Join(dir, templateName(target))
		paths = append(paths, r.path(templateName(target)))
	}
	for _, path := range paths {
		if err := os.Link(path, filepath.Join(dir, filepath.Base(path))); err != nil {
			return disk, err
		}
	}
	return disk, nil
}

// CreateOverlay makes the file that the guest writes to.
func (d LinkedDisk) CreateOverlay(path string) error {
	backing := storage.Layer{Path: d.Layers[0], Format: storage.QCOW2}
	return createAt(storage.Info{Layer: storage.Layer{Path: path, Format: storage.QCOW2}, Size: d.Size, Backing: &backing}, d.Key)
}

// Files returns its definitions, NVRAM and TPM state, by their names.
func (p *Point) Files() (map[string][]byte, error) {
	files, source := map[string][]byte{}, p.record.withFiles(p.point)
	for name := range source.Files {
		content, err := p.record.readFile(source, name)
		if err != nil {
			return nil, err
		}
		files[name] = content
	}
	return files, nil
}
