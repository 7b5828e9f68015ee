// Package store keeps the replicas of peers' guests on this host.
//
//	record.go    what is known of each replica
//	service.go   adding one, and what its operators can do
//	receiver.go  one round, whose data goes through sink.go and serve.go, and which ends in commit.go
//	layers.go    the qcow2 files, of which each point has one for each disk
//	base.go      the image beneath a disk's layers, and template.go the one beneath that
//	key.go       the passphrase of an encrypted disk's images
//	files.go     a point's definition, NVRAM and TPM state
//	thin.go      dropping points
//	move.go      a replica as its guest's disks, and turn.go a guest's old disks as its replica
//	promote.go   a point as the disks of a promoted guest, and kept.go the replica afterwards
//	partial.go   what a failed move has delivered
//	testing.go   a throwaway domain that runs on a point, which testing_domain.go makes
//	check.go     the weekly check, and hashes.go what that compares the disks with
//
// A file is complete and synced before a record names it, so a replica is always at a point once it has had one.
package store

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"handoff/internal/durable"
	"handoff/internal/ownership"
	"handoff/internal/peers"
	"handoff/internal/retention"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

type record struct {
	// ID tells it from any other replica of its guest. isKept means that its file has that name in place of the UUID.
	ID     string `json:"id"`
	isKept bool

	UUID string `json:"uuid"`
	Name string `json:"name"`
	// Owner sends the rounds. Generation and Options are the guest's at the latest of those.
	Owner      ownership.Peer        `json:"owner"`
	Generation *ownership.Generation `json:"generation,omitempty"`
	Options    protocol.GuestOptions `json:"options,omitzero"`
	// Directory has its files, and nothing else.
	Directory    string           `json:"directory"`
	Keep         retention.Policy `json:"keep"`
	EverySeconds float64          `json:"every_seconds"`
	// IsStopped means that its owner has said that no more rounds will come.
	IsStopped bool `json:"stopped,omitempty"`
	// MovedTo is the owner's name for the host to which its guest has moved, if it has.
	MovedTo string `json:"moved_to,omitempty"`
	// Partial is absent unless nobody has asked for the replica, and it is only what failed moves have delivered.
	Partial *partial `json:"partial,omitempty"`
	// Seeds are the copies from which disks that have no layer yet begin, by their targets.
	Seeds map[string]string `json:"seeds,omitempty"`
	// LeftDisks are like Seeds. They are those that the guest has left here, and that cannot be bases themselves.
	LeftDisks map[string]storage.Layer `json:"left_disks,omitempty"`
	// FormerPaths are the names that bases had as the guest's disks, until those have been removed.
	FormerPaths map[string]string `json:"former_paths,omitempty"`

	// Map gives the paths, networks and addresses in the points' definitions this host's names.
	Map peers.Map `json:"map,omitzero"`
	// Test is absent unless `handoff replica test` has begun one.
	Test *test `json:"test,omitempty"`

	// Key is absent unless a disk has been encrypted.
	Key storage.Key `json:"key,omitempty"`
	// Bases are by their disks' targets.
	Bases map[string]*base `json:"bases,omitempty"`
	// Points are the oldest first. Each layer's backing file is the layer before it with the same target, or the base.
	Points []point `json:"points,omitempty"`
	// Unfinished is what a round is writing to, on top of the newest point.
	Unfinished point `json:"unfinished"`
	Check      check `json:"check,omitzero"`
	// Problem is why the latest round, or the latest thinning, has failed here.
	Problem string `json:"problem,omitempty"`
}

func (record) FormatVersion() int { return 1 }

// A partial replica expires, and gives way to any handoff that needs its room.
type partial struct {
	// Handoff is the ID of the latest that has added to it.
	Handoff string    `json:"handoff"`
	Used    time.Time `json:"used"`
	// Files are no images, or not of a whole disk. They serve only as dedup sources.
	Files []string `json:"files,omitempty"`
}

type point struct {
	// Number is in the names of its files.
	Number     int    `json:"number"`
	Generation string `json:"generation,omitempty"`
	// Time is its instant, and Confirmed the latest at which the guest was still the same. Both are by this host's clock.
	Time      time.Time `json:"time,omitzero"`
	Confirmed time.Time `json:"confirmed,omitzero"`
	Layers    []layer   `json:"layers,omitempty"`
	// Files has the digest of each of its other files, by their names.
	Files map[string]string `json:"files,omitempty"`
	// IsQuiesced means that the guest's file systems were frozen when its disks were so.
	IsQuiesced bool `json:"quiesced,omitempty"`
	// IsSuspect means that another program has written to one of its layers, or to one beneath those. Or else the check
	// has found Damage.
	IsSuspect bool   `json:"suspect,omitempty"`
	Damage    string `json:"damage,omitempty"`
	// IsDropped means that it is being merged into the next, and can no longer be used.
	IsDropped bool `json:"dropped,omitempty"`
}

type layer struct {
	Target string `json:"target"`
	Size   int64  `json:"size"`
	protocol.DiskState
	// Modified is its file's time when Handoff last wrote to it, for a layer of a point.
	Modified int64 `json:"modified,omitempty"`
	// HasHashes means that the disk's hash file is true of this layer's point, if that is the newest with the disk.
	HasHashes bool `json:"hashes,omitempty"`
}

func (p *point) layer(target string) *layer {
	if i := slices.IndexFunc(p.Layers, func(l layer) bool { return l.Target == target }); i >= 0 {
		return &p.Layers[i]
	}
	return nil
}

func (p *point) layerName(target string) string {
	return fmt.Sprintf("%06d.%s.qcow2", p.Number, target)
}

// image has a layer's name in place of its path.
func (p *point) image(target string) storage.Layer {
	return storage.Layer{Path: p.layerName(target), Format: storage.QCOW2}
}

// inDirectory gives an image its path in place of its name.
func (r *record) inDirectory(image storage.Layer) storage.Layer {
	return storage.Layer{Path: r.path(image.Path), Format: image.Format}
}

func (r *record) path(name string) string { return filepath.Join(r.Directory, name) }

// noteUse is for a replica whose owner is sending a round.
func (r *record) noteUse(name string) {
	r.Name = name
	r.IsStopped, r.MovedTo = false, ""
	if r.Partial != nil {
		r.Partial.Used = time.Now()
	}
}

// pointID tells a point from any of another replica of the same guest.
func (r *record) pointID(p *point) string { return fmt.Sprint(r.ID, "-", p.Number) }

// newest returns nil before the first point.
func (r *record) newest() *point {
	if len(r.Points) == 0 {
		return nil
	}
	return &r.Points[len(r.Points)-1]
}

// hasDropped reports whether a point is half merged.
func (r *record) hasDropped() bool {
	return slices.ContainsFunc(r.Points, func(p point) bool { return p.IsDropped })
}

// newestWith returns the latest point that has a disk, or nil.
func (r *record) newestWith(target string) *point {
	for i := range slices.Backward(r.Points) {
		if r.Points[i].layer(target) != nil {
			return &r.Points[i]
		}
	}
	return nil
}

// records is the state directory that has them.
type records string

var (
	errNoReplica = errors.New("this host has no replica of it")
	errNoPoint   = errors.New("the replica has no point yet")
)

// key names the record's file: the guest's UUID, or the ID of a replica that is kept.
func (r *record) key() string {
	if r.isKept {
		return r.ID
	}
	return r.UUID
}

func (s records) path(key string) string { return filepath.Join(string(s), "replicas", key+".json") }

func (s records) load(key string) (*record, error) {
	if !domxml.IsUUID(key) && !journal.IsID(key) {
		return nil, errNoReplica
	}
	r, err := durable.Load[record](s.path(key))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, errNoReplica
	}
	r.isKept = key == r.ID
	return &r, err
}

func (s records) save(r *record) error { return durable.Save(s.path(r.key()), *r) }

// all returns those that it could read, along with the errors of the others.
func (s records) all() (all []record, err error) {
	paths, err := filepath.Glob(s.path("*"))
	for _, path := range paths {
		if r, failure := s.load(strings.TrimSuffix(filepath.Base(path), ".json")); failure == nil {
			all = append(all, *r)
		} else if !errors.Is(failure, errNoReplica) {
			err = errors.Join(err, failure)
		}
	}
	return all, err
}
