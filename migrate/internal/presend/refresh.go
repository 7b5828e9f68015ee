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

// A warmState says what a peer's cache has of a guest's files, so that a refresh reads only their changes.
// If it is wrong, a handoff sends more.
type warmState struct {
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

func (warmState) FormatVersion() int { return 1 }

func (s Sender) statePath(uuid string) string {
	peer := sha256.Sum256([]byte(s.Peer))
	return filepath.Join(s.Host.StateDir, "warmed", fmt.Sprintf("%s-%x.json", uuid, peer[:8]))
}

// usableState returns the zero state if all of the guest is to be read.
func (s *session) usableState(guest *liveGuest) warmState {
	state, err := durable.Load[warmState](s.statePath(guest.definition.UUID))
	isOfThisCache := err == nil && state.Lineage != "" && state.Lineage == s.reply.Lineage && state.QEMU == guest.qemu
	hasGrown := float64(state.AddedBytes) > mostGrowth*float64(state.WholeBytes)
	isDue := hasGrown || time.Since(state.WholeRead) > wholeEvery
	if !isOfThisCache || isDue {
		return warmState{}
	}
	return state
}

// changesOf returns false unless it is known where a file has been written since it was last read.
func (w warmState) changesOf(tracker *storage.Tracker, path string) (iter.Seq[storage.Extent], bool) {
	if !slices.Contains(w.Paths, path) {
		return nil, false
	}
	if disk, err := tracker.Open(path); err == nil {
		defer disk.Close()
		if written, err := disk.WrittenSince(w.Read); err == nil {
			return written, true
		}
	}
	stat, err := os.Stat(path)
	isUnchanged := err == nil && stat.Mode().IsRegular() && stat.ModTime().Before(w.Read.Add(-clockMargin))
	return slices.Values([]storage.Extent{}), isUnchanged
}

// saveState follows a reading that the peer had room for.
func (s *session) saveState(guest *liveGuest, state warmState, began time.Time) {
	stats := s.encoder.Stats()
	state.AddedBytes += stats.Literal
	for _, bytes := range stats.Found {
		state.AddedBytes -= bytes
	}
	if len(guest.changes) == 0 {
		state = warmState{WholeRead: began, WholeBytes: stats.Input - stats.Zero}
	}
	state.Lineage, state.QEMU, state.Read = s.reply.Lineage, guest.qemu, began
	state.Paths = nil
	for _, file := range guest.files {
		state.Paths = append(state.Paths, file.Path)
	}
	_ = durable.Save(s.statePath(guest.definition.UUID), state) // Without it, the next refresh reads more.
	s.sweepStates()
}

func (s Sender) sweepStates() {
	paths, _ := filepath.Glob(filepath.Join(s.Host.StateDir, "warmed", "*.json"))
	for _, path := range paths {
		if stat, err := os.Stat(path); err == nil && time.Since(stat.ModTime()) > wholeEvery {
			_ = durable.Remove(path) // The next warming tries again.
		}
	}
}
