package journal

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"handoff/internal/durable"
	"handoff/internal/ownership"
	"handoff/internal/virt/domxml"
	"handoff/migrate/commit"
)

// A record is out-ID.json or in-ID.json. Its spare is out-ID.UUID.spare or in-ID.UUID.spare, so that
// a record whose content is lost still says whose it is.
const (
	outgoingPrefix = "out-"
	incomingPrefix = "in-"
)

const (
	// recordGrowth covers what any record gains as its handoff goes on, and growthPerFile what each image adds.
	recordGrowth  = 16 << 10
	growthPerFile = 2 << 10
	// settlingRoom covers the report, and the records of a tether and of the disks that are left.
	settlingRoom = 512 << 10
)

func (j Journal) dir() string { return filepath.Join(string(j), "journal") }

func (j Journal) guests() ownership.Store { return ownership.Store(j) }

// OutgoingPath returns the file of a source's record.
func (j Journal) OutgoingPath(id string) string {
	return filepath.Join(j.dir(), outgoingPrefix+id+".json")
}

// IncomingPath returns the file of a destination's record.
func (j Journal) IncomingPath(id string) string {
	return filepath.Join(j.dir(), incomingPrefix+id+".json")
}

// An Entry is the record of one handoff: an Outgoing or an Incoming.
type Entry interface {
	durable.Versioned
	locate(Journal) (Handoff, durable.Reserved)
	outcome() commit.Outcome
}

func (r Outgoing) locate(j Journal) (Handoff, durable.Reserved) {
	return r.Handoff, withSpare(j.OutgoingPath(r.ID), r.UUID)
}

func (r Incoming) locate(j Journal) (Handoff, durable.Reserved) {
	return r.Handoff, withSpare(j.IncomingPath(r.ID), r.UUID)
}

func withSpare(path, uuid string) durable.Reserved {
	return durable.Reserved{Path: path, Spare: strings.TrimSuffix(path, ".json") + "." + uuid + ".spare"}
}

// Begin saves a handoff's first record, and takes the room for all that this host will write until it is
// settled. The handoff has the images at these paths.
func (j Journal) Begin(record Entry, paths []string) error {
	handoff, file := record.locate(j)
	var forFiles int64
	for _, path := range paths {
		forFiles += growthPerFile + 4*int64(len(path))
	}
	if err := file.Reserve(record, recordGrowth+forFiles); err != nil {
		return err
	}
	// Records of snapshots are copied from this one.
	content, err := json.MarshalIndent(record, "", "  ")
	if err != nil {
		return err
	}
	room := settlingRoom + 2*forFiles + 2*int64(len(content))
	return j.guests().AddHandoff(handoff.UUID, handoff.Domain, handoff.ID, room)
}

// TakeUp is Begin for a record that an earlier daemon left, as far as the disk allows. isChanged means that the caller
// has added the peer's key, which a record of 0.2.0 or earlier lacks.
func (j Journal) TakeUp(record Entry, isChanged bool) error {
	handoff, file := record.locate(j)
	stat, err := os.Stat(file.Path)
	if err != nil {
		return err
	}
	if isChanged {
		err = file.Reserve(record, recordGrowth)
		// The file's time says when the earlier daemon was last alive.
		err = errors.Join(err, os.Chtimes(file.Path, time.Time{}, stat.ModTime()))
	}
	return errors.Join(
		err, durable.Allocate(file.Spare, stat.Size()+recordGrowth),
		j.guests().AddHandoff(handoff.UUID, handoff.Domain, handoff.ID, settlingRoom),
	)
}

// Save needs no room after Begin.
func (j Journal) Save(record Entry) error {
	handoff, file := record.locate(j)
	err := file.Save(record)
	// A file system that never writes in place, such as ZFS, wants free blocks even so.
	if err != nil && j.guests().FreeRoom(handoff.ID) == nil {
		err = file.Save(record)
	}
	return err
}

// Remove is for a handoff that is settled.
func (j Journal) Remove(record Entry) error {
	handoff, file := record.locate(j)
	if err := j.guests().RemoveHandoff(handoff.UUID, handoff.ID); err != nil {
		return err
	}
	return file.Remove()
}

// RemoveSpares removes those whose records have gone, and the room that was set aside for them. It is for a daemon
// that has yet to begin a handoff.
func (j Journal) RemoveSpares() error {
	names, err := j.names()
	for _, name := range names {
		rest, isSpare := strings.CutSuffix(name, ".spare")
		stem, uuid, _ := strings.Cut(rest, ".")
		if !isSpare || slices.Contains(names, stem+".json") {
			continue
		}
		if _, id, _ := strings.Cut(stem, "-"); IsID(id) {
			err = errors.Join(err, j.guests().RemoveHandoff(uuid, id))
		}
		err = errors.Join(err, durable.Remove(filepath.Join(j.dir(), name)))
	}
	return err
}

func (j Journal) names() (names []string, err error) {
	entries, err := os.ReadDir(j.dir())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names, err
}

// Contents are all that the journal has.
type Contents struct {
	Outgoing []Outgoing
	Incoming []Incoming
	Damaged  []Damaged
}

// Load never fails: what it cannot read is among the damaged.
func (j Journal) Load() (contents Contents) {
	names, err := j.names()
	if err != nil {
		contents.Damaged = append(contents.Damaged, Damaged{Path: j.dir(), Cause: err})
	}
	for _, name := range names {
		stem, isRecord := strings.CutSuffix(name, ".json")
		_, id, _ := strings.Cut(stem, "-")
		path := filepath.Join(j.dir(), name)
		switch {
		case isRecord && strings.HasPrefix(name, outgoingPrefix):
			err = appendRecord(&contents.Outgoing, j, path)
		case isRecord && strings.HasPrefix(name, incomingPrefix):
			err = appendRecord(&contents.Incoming, j, path)
		default:
			continue
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			damaged := Damaged{Path: path, ID: id, UUID: guestOf(path, names), Cause: err}
			contents.Damaged = append(contents.Damaged, damaged)
		}
	}
	return contents
}

func (r Outgoing) outcome() commit.Outcome { return r.State.Outcome }
func (r Incoming) outcome() commit.Outcome { return r.State.Outcome }

func appendRecord[R Entry](records *[]R, j Journal, path string) error {
	record, err := durable.LoadReserved[R](path)
	if err != nil {
		return err
	}
	handoff, file := record.locate(j)
	isOutcome := slices.Contains([]commit.Outcome{"", commit.Stay, commit.Move}, record.outcome())
	if file.Path != path || !domxml.IsUUID(handoff.UUID) || !isOutcome {
		return fmt.Errorf("read %s: it is damaged", path)
	}
	*records = append(*records, record)
	return nil
}

var uuidField = regexp.MustCompile(`"uuid":\s*"([0-9a-f-]{36})"`)

// guestOf returns the UUID that a damaged record was of, or "". One of 0.2.0 or earlier has no spare.
func guestOf(path string, names []string) string {
	stem := strings.TrimSuffix(filepath.Base(path), "json")
	for _, name := range names {
		rest, isOurs := strings.CutPrefix(name, stem)
		if uuid := strings.TrimSuffix(rest, ".spare"); isOurs && domxml.IsUUID(uuid) {
			return uuid
		}
	}
	content, _ := os.ReadFile(path) // What cannot be read names no guest.
	if match := uuidField.FindSubmatch(content); match != nil && domxml.IsUUID(string(match[1])) {
		return string(match[1])
	}
	return ""
}

// A Damaged is a record that cannot be read.
type Damaged struct {
	Path string
	// ID is empty if the journal's directory cannot be read, and UUID if the record could be any guest's.
	ID, UUID string
	Cause    error
}

// Err says which file it is, and what to do about it.
func (d Damaged) Err() error {
	if d.ID == "" {
		return fmt.Errorf("the journal cannot be read, and any guest may depend on it: %w", d.Cause)
	}
	whose := "of guest " + d.UUID
	if d.UUID == "" {
		whose = "that may be any guest's"
	}
	return fmt.Errorf("a handoff %s is not settled, and its record cannot be read (%w); "+
		"find out from `handoff status` on the peers which copy lives, then run `handoff forget %s`",
		whose, d.Cause, d.ID)
}

// RemoveDamaged takes an operator's word that no guest depends on the record.
func (j Journal) RemoveDamaged(d Damaged) error {
	if d.UUID != "" {
		if err := j.guests().RemoveHandoff(d.UUID, d.ID); err != nil {
			return err
		}
	}
	return withSpare(d.Path, d.UUID).Remove()
}

// Handoffs lists those of both directions whose records can be read.
func (c Contents) Handoffs() (handoffs []Handoff) {
	for _, record := range c.Outgoing {
		handoffs = append(handoffs, record.Handoff)
	}
	for _, record := range c.Incoming {
		handoffs = append(handoffs, record.Handoff)
	}
	return handoffs
}
