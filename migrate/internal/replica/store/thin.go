package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"handoff/internal/fault"
	"handoff/internal/owned"
	"handoff/internal/retention"
	"handoff/storage"
)

// thin drops the points that the policy does not keep, one at a time. No layer may be open.
//
// A point is first marked as dropped. For each disk, the layer above its own is then merged into its own, which takes
// that layer's name. Above the oldest, it is merged into the base, and an empty layer takes its name. No other point
// changes its content at any step, and after a crash the steps are repeated.
func (r *record) thin(ctx context.Context, save func() error) error {
	for {
		i := slices.IndexFunc(r.Points, func(p point) bool { return p.IsDropped })
		if i < 0 {
			i = r.nextToDrop()
		}
		if i < 0 {
			return nil
		}
		if err := r.drop(ctx, i, save); err != nil {
			return fmt.Errorf("drop an old point: %w", err)
		}
	}
}

// nextToDrop returns -1 if all stay.
func (r *record) nextToDrop() int {
	if r.isKept {
		return -1
	}
	var times []time.Time
	for _, p := range r.Points {
		times = append(times, p.Time)
	}
	for i, stays := range r.Keep.Keeps(times) {
		// A disk that has been away may have its unfinished layer right above an old point's.
		isBeneathUnfinished := func(l layer) bool {
			return r.above(i, l.Target) == nil && r.Unfinished.layer(l.Target) != nil
		}
		if !stays && !r.isUnderTest(&r.Points[i]) && !slices.ContainsFunc(r.Points[i].Layers, isBeneathUnfinished) {
			return i
		}
	}
	return -1
}

// above returns the next point that has a disk, or nil.
func (r *record) above(i int, target string) *point {
	for j := i + 1; j < len(r.Points); j++ {
		if r.Points[j].layer(target) != nil {
			return &r.Points[j]
		}
	}
	return nil
}

func (r *record) drop(ctx context.Context, i int, save func() error) error {
	dropped := &r.Points[i]
	if !dropped.IsDropped {
		if err := r.checkMergeable(i); err != nil {
			return err
		}
		dropped.IsDropped = true
		if err := save(); err != nil {
			return err
		}
	}
	for _, l := range dropped.Layers {
		if err := r.merge(ctx, i, l.Target); err != nil {
			return err
		}
	}
	for name := range dropped.Files {
		if err := r.remove(dropped.fileName(name)); err != nil {
			return err
		}
	}
	if err := owned.SyncDir(r.Directory); err != nil {
		return err
	}
	r.Points = slices.Delete(r.Points, i, i+1)
	if err := save(); err != nil {
		return err
	}
	return r.removeUnusedBases(save)
}

func (r *record) checkMergeable(i int) error {
	var needed int64
	for _, l := range r.Points[i].Layers {
		if path := r.path(r.Points[i].layerName(l.Target)); storage.InUse(path) {
			return fmt.Errorf("a QEMU has %s open", path)
		}
		if above := r.above(i, l.Target); above != nil {
			needed = max(needed, storage.DataIn(r.path(above.layerName(l.Target))))
		}
	}
	// A merge frees at least as much as it takes, so it may use the reserve meanwhile.
	if free, _, err := storage.FreeSpace(r.Directory); err != nil || free < needed {
		return errors.Join(err, fmt.Errorf("%s has no room to merge two points", r.Directory))
	}
	return nil
}

// merge only removes the layer if no later point has the disk.
func (r *record) merge(ctx context.Context, i int, target string) error {
	lower, above := r.Points[i].image(target), r.above(i, target)
	if above == nil {
		return r.remove(lower.Path)
	}
	upper, size := above.layerName(target), above.layer(target).Size
	var err error
	switch _, statErr := os.Stat(r.path(lower.Path)); {
	case errors.Is(statErr, fs.ErrNotExist):
	case r.isOnBase(i, target):
		err = r.mergeIntoBase(ctx, upper, lower.Path, target, size)
	default:
		err = r.mergeIntoLayer(ctx, upper, lower.Path, target, size)
	}
	if err != nil {
		return err
	}
	above.layer(target).Modified = modified(r.path(upper))
	if b := r.Bases[target]; r.isOnBase(i, target) {
		b.Modified = modified(r.path(b.Path))
	}
	return nil
}

func (r *record) mergeIntoLayer(ctx context.Context, upper, lower, target string, size int64) error {
	into := storage.Layer{Path: r.path(lower), Format: storage.QCOW2}
	if err := r.keyOf(target).MergeDown(ctx, r.path(upper), into, size); err != nil {
		return err
	}
	fault.Reach(fault.Merged)
	return owned.Private(r.Directory).Rename(lower, upper)
}

func (r *record) mergeIntoBase(ctx context.Context, upper, lower, target string, size int64) error {
	base, key := r.Bases[target].Layer, r.keyOf(target)
	if err := key.MergeDown(ctx, r.path(upper), r.inDirectory(base), size); err != nil {
		return err
	}
	fault.Reach(fault.Merged)
	draft := upper + ".new"
	if err := r.createOverlay(draft, base, size, key); err != nil {
		return err
	}
	if err := owned.Private(r.Directory).Rename(draft, upper); err != nil {
		return err
	}
	// The old layer names the lower one, so that must outlast it through a cut of power.
	if err := owned.SyncDir(r.Directory); err != nil {
		return err
	}
	return r.remove(lower)
}

// tidy comes before a round and after one. It only warns of points that it cannot drop, unless that leaves one half
// merged, or the chain too long.
func (r *record) tidy(ctx context.Context, save func() error) (warning string, err error) {
	if err := r.removeFormerPaths(save); err != nil {
		return "", err
	}
	if err := r.followTemplates(ctx, save); err != nil {
		return "", err
	}
	if !r.hasDropped() {
		r.noticeChanges()
	}
	err = r.thin(ctx, save)
	switch {
	case err == nil:
		r.noticeChanges()
		return "", nil
	case r.hasDropped() || len(r.Points) > retention.MostPoints:
		return "", err
	}
	r.Problem = err.Error()
	return r.Problem, save()
}
