package presend

import (
	"crypto/sha256"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"time"

	"handoff/internal/durable"
	"handoff/migrate/internal/qemuproc"
	"handoff/storage"
)

// Only a reading of the whole guest shows which of the cache's blocks are out of date. So there
// is one each day, and whenever refreshes have added this share to the cache.
const (
	wholeEvery  = 24 * time.Hour
	mostGrowth  = 0.25
	clockMargin = 2 * time.Second // A file's time may be this coarse.
)

// A warmNote says what a peer's cache has of a guest's files, so that a refresh reads only their changes.
// If it is wrong, a handoff sends more.
type warmNote struct {
	Lineage string           `json:"lineage"`
	QEMU    qemuproc.Process `json:"qemu"`
	// The cache has these files as they were at Read, or later.
	Paths []string  `json:"paths"`
	Read  time.Time `json:"read"`
	// WholeRead is when all was last read, and WholeBytes the data that was found then.
	WholeRead  time.Time `json:"whole_read"`
	WholeBytes int64     `json:"whole_bytes"`
	AddedBytes int64     `json:"added_bytes"`
}

func (warmNote) FormatVersion() int { return 1 }

func (s Sender) notePath(uuid string) string {
	peer := sha256.Sum256([]byte(s.Peer))
	return filepath.Join(s.Host.StateDir, "warmed", fmt.Sprintf("%s-%x.json", uuid, peer[:8]))
}

// usableNote returns the zero note if all of the guest is to be read.
func (s *session) usableNote(guest *liveGuest) warmNote {
	note, err := durable.Load[warmNote](s.notePath(guest.definition.UUID))
	isOfThisCache := err == nil && note.Lineage != "" && note.Lineage == s.reply.Lineage && note.QEMU == guest.qemu
	isDue := time.Since(note.WholeRead) > wholeEvery || float64(note.AddedBytes) > mostGrowth*float64(note.WholeBytes)
	if !isOfThisCache || isDue {
		return warmNote{}
	}
	return note
}

// changesOf returns false unless it is known where a file has been written since the note.
func (n warmNote) changesOf(tracker *storage.Tracker, path string) (iter.Seq[storage.Extent], bool) {
	if !slices.Contains(n.Paths, path) {
		return nil, false
	}
	if disk, err := tracker.Open(path); err == nil {
		defer disk.Close()
		if written, err := disk.WrittenSince(n.Read); err == nil {
			return written, true
		}
	}
	stat, err := os.Stat(path)
	isUnchanged := err == nil && stat.Mode().IsRegular() && stat.ModTime().Before(n.Read.Add(-clockMargin))
	return slices.Values([]storage.Extent{}), isUnchanged
}

// noteWarmed follows a reading that began at a time, and that the peer had room for.
func (s *session) noteWarmed(guest *liveGuest, note warmNote, began time.Time) {
	stats := s.encoder.Stats()
	note.AddedBytes += stats.Literal
	for _, bytes := range stats.Found {
		note.AddedBytes -= bytes
	}
	if len(guest.changes) == 0 {
		note = warmNote{WholeRead: began, WholeBytes: stats.Input - stats.Zero}
	}
	note.Lineage, note.QEMU, note.Read = s.reply.Lineage, guest.qemu, began
	note.Paths = nil
	for _, file := range guest.files {
		note.Paths = append(note.Paths, file.Path)
	}
	_ = durable.Save(s.notePath(guest.definition.UUID), note) // Without it, the next refresh reads more.
	s.sweepNotes()
}

func (s Sender) sweepNotes() {
	paths, _ := filepath.Glob(filepath.Join(s.Host.StateDir, "warmed", "*.json"))
	for _, path := range paths {
		if stat, err := os.Stat(path); err == nil && time.Since(stat.ModTime()) > wholeEvery {
			_ = durable.Remove(path) // The next warming tries again.
		}
	}
}
