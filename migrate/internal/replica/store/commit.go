package store

import (
	"maps"
	"slices"
	"time"

	"handoff/internal/fault"
	"handoff/internal/owned"
	"handoff/migrate/internal/protocol"
)

// commit warns if old points could not be dropped.
func (r *Receiver) commit(commit *protocol.RoundCommit) (warning string, err error) {
	instant := time.Now().Add(-time.Duration(min(max(commit.AgeSeconds, 0), 1e9) * float64(time.Second)))
	digests, err := digestsOf(commit.Files)
	isIncomplete := func(l layer) bool { return l.CompareFrom != l.Size }
	if err != nil || slices.ContainsFunc(r.record.Unfinished.Layers, isIncomplete) {
		return "", errMalformed
	}
	if err := r.flush(); err != nil {
		return "", err
	}
	r.closeLayers()
	// The record changes only if all goes well, since End saves it.
	before := *r.record
	before.Points = slices.Clone(before.Points)
	if r.isSameAsNewest(digests) {
		r.record.newest().Confirmed = instant
	} else {
		err = r.addPoint(instant, commit.Files, digests)
	}
	if err == nil {
		fault.Reach(fault.Synced)
		if commit.IsQuiesced {
			r.record.newest().IsQuiesced = true
		}
		r.record.Problem = ""
		err = r.save()
	}
	if err != nil {
		*r.record = before
		return "", err
	}
	r.isComplete = true
	fault.Reach(fault.Recorded)
	return r.record.tidy(r.ctx, r.save)
}

// isSameAsNewest keeps a guest that is shut off, or idle, from pushing its older points out.
func (r *Receiver) isSameAsNewest(digests map[string]string) bool {
	newest, unfinished := r.record.newest(), &r.record.Unfinished
	if newest == nil || newest.IsSuspect || !maps.Equal(digests, newest.Files) || !maps.Equal(digests, r.intact) {
		return false
	}
	differs := func(l layer) bool {
		written, err := r.record.unfinishedExtents(l.Target)
		older := newest.layer(l.Target)
		return len(written) > 0 || err != nil || older == nil || older.Size != l.Size
	}
	return len(unfinished.Layers) == len(newest.Layers) && !slices.ContainsFunc(unfinished.Layers, differs)
}

func (r *Receiver) addPoint(instant time.Time, files []protocol.PointFile, digests map[string]string) error {
	record := r.record
	if err := record.writeFiles(files, r.intact); err != nil {
		return err
	}
	if err := owned.SyncDir(record.Directory); err != nil {
		return err
	}
	record.closeUnfinished(instant, digests)
	return nil
}

// closeUnfinished makes the unfinished layers a point.
func (r *record) closeUnfinished(instant time.Time, digests map[string]string) {
	made := r.Unfinished
	made.Files = digests
	if r.Generation != nil {
		made.Generation = r.Generation.ID
	}
	made.Time, made.Confirmed = instant, instant
	made.Layers = slices.Clone(made.Layers)
	for i, l := range made.Layers {
		made.Layers[i].Modified = modified(r.path(made.layerName(l.Target)))
		made.Layers[i].HasHashes = r.carryHashes(l)
		if b := r.Bases[l.Target]; r.newestWith(l.Target) == nil {
			b.Modified = modified(r.path(b.Path))
		}
	}
	r.Points = append(r.Points, made)
	r.Unfinished = point{Number: made.Number + 1}
}
