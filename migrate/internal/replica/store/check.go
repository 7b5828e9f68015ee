package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"handoff/migrate/internal/local"
	"handoff/migrate/internal/replica/sums"
	"handoff/storage"
)

// The check finds decay in a replica's files, with no help from its source. It has two stages:
//
//  1. each point's files, and the tables of its layers
//  2. the data of the newest point, against the hashes that the check before has left
//
// It goes in slices, between which rounds may add points and drop them.

const checkEvery = 7 * 24 * time.Hour

// A check is when the latest has ended, and how far the next has come.
type check struct {
	Ended time.Time `json:"ended,omitzero"`
	// Point is the number of the last point that has been through the first stage.
	Point int `json:"point,omitempty"`
	// Read is how much of each disk has been through the second, by its target.
	Read map[string]int64 `json:"read,omitempty"`
}

func (r *record) needsCheck() bool {
	// The clock may have been set back.
	isDue := r.Check.Ended.IsZero() || time.Since(r.Check.Ended).Abs() >= checkEvery
	return isDue && r.newest() != nil && r.Partial == nil && !r.hasDropped() && !r.sharesBase()
}

// Check works for about so long on each replica whose check is due, unless something else has that.
func (s *Service) Check(ctx context.Context, slice time.Duration) (err error) {
	stored, _ := s.records.all() // The status lists the records that cannot be read.
	for _, r := range stored {
		if !r.needsCheck() {
			continue
		}
		if failure := s.checkIfFree(ctx, r.key(), slice); failure != nil {
			err = errors.Join(err, fmt.Errorf("check the replica of %s: %w", r.Name, failure))
		}
	}
	return err
}

func (s *Service) checkIfFree(ctx context.Context, key string, slice time.Duration) error {
	ctx, giveWay := context.WithCancel(ctx)
	defer giveWay()
	release, isFree := s.host.Pushes.TakeIfFree(local.Push{Replica: key}, giveWay)
	if !isFree {
		return nil
	}
	defer release()
	r, err := s.records.load(key)
	if err != nil || !r.needsCheck() {
		return err
	}
	// A move of the guest may use the replica's files without holding it.
	if isIdle := !s.host.Guests().IsLocked(r.UUID) && s.checkNoMove(r) == nil; !isIdle {
		return nil
	}
	c := &checker{record: r, save: func() error { return s.records.save(r) }, until: time.Now().Add(slice)}
	err = c.run(ctx)
	if ctx.Err() != nil {
		return c.save()
	}
	return errors.Join(err, c.save())
}

// A checker does one slice of a check, which has at least one step.
type checker struct {
	*record
	save  func() error
	until time.Time
}

func (c *checker) hasTime() bool { return time.Now().Before(c.until) }

func (c *checker) run(ctx context.Context) error {
	if err := c.followTemplates(ctx, c.save); err != nil {
		return err
	}
	c.noticeChanges()
	for i, p := range c.Points {
		if p.Number <= c.Check.Point {
			continue
		}
		if err := c.checkPoint(ctx, i); err != nil {
			return err
		}
		c.Check.Point = p.Number
		if !c.hasTime() {
			return nil
		}
	}
	if c.Check.Read == nil {
		c.Check.Read = map[string]int64{}
	}
	for _, l := range c.newest().Layers {
		if c.Check.Read[l.Target] >= l.Size {
			continue
		}
		if err := c.readDisk(ctx, c.newest().layer(l.Target)); err != nil || !c.hasTime() {
			return err
		}
	}
	c.Check = check{Ended: time.Now()}
	return nil
}

func (c *checker) checkPoint(ctx context.Context, i int) error {
	p := &c.Points[i]
	for name := range p.Files {
		if _, err := c.readFile(p, name); err != nil {
			p.IsSuspect, p.Damage = true, c.path(p.fileName(name))+" has changed, or cannot be read"
		}
	}
	for _, l := range p.Layers {
		images := []storage.Layer{p.image(l.Target)}
		if b := c.Bases[l.Target]; c.isOnBase(i, l.Target) && b.Format == storage.QCOW2 {
			images = append(images, b.Layer)
		}
		for _, image := range images {
			err := c.keyOf(l.Target).Check(ctx, c.path(image.Path))
			if errors.Is(err, storage.ErrCorrupt) {
				c.noteDamage(i, l.Target, err.Error())
			} else if err != nil {
				return err
			}
		}
	}
	return nil
}

// noteDamage has the next round compare a disk. It suspects the points with that disk, from one of them on.
func (c *checker) noteDamage(from int, target, damage string) {
	c.forgetState(target)
	for i := from; i < len(c.Points); i++ {
		if p := &c.Points[i]; p.layer(target) != nil {
			p.IsSuspect = true
			p.Damage = cmp.Or(p.Damage, damage) // The first finding is the nearest to the cause.
		}
	}
}

// errUnreadable is damage, where other errors only put the check off.
var errUnreadable = errors.New("cannot be read")

func (c *checker) readDisk(ctx context.Context, l *layer) error {
	hashes, err := c.openHashes(l)
	if err != nil {
		return err
	}
	defer hashes.Close()
	err = c.readChunks(ctx, l, hashes)
	if errors.Is(err, errUnreadable) && ctx.Err() == nil {
		c.noteDamage(0, l.Target, fmt.Sprintf("disk %s %v", l.Target, err))
		c.Check.Read[l.Target] = l.Size
		return nil
	}
	return err
}

func (c *checker) readChunks(ctx context.Context, l *layer, hashes *os.File) error {
	const stepSize = 64 * sums.ChunkSize
	served, err := serveReadOnly(ctx, c.Directory, c.newest().image(l.Target), c.keyOf(l.Target))
	if err != nil && c.newest().Damage != "" {
		return errUnreadable // The first stage has said why.
	} else if err != nil {
		return err
	}
	defer served.close()
	passphrase, err := c.passphraseOf(l.Target)
	if err != nil {
		return err
	}
	for from := c.Check.Read[l.Target]; from < l.Size; from += stepSize {
		step := storage.Extent{Offset: from, Length: min(stepSize, l.Size-from)}
		found, err := hashChunks(served.reader, step, passphrase)
		if errors.Is(err, syscall.EIO) {
			return fmt.Errorf("%w after byte %d", errUnreadable, from)
		} else if err != nil {
			return err
		}
		if err := c.compareHashes(l.Target, hashes, step, found); err != nil {
			return err
		}
		c.Check.Read[l.Target] = step.End()
		if !c.hasTime() {
			break
		}
	}
	return nil
}

// compareHashes then stores what was found, so that one fault is reported once.
func (c *checker) compareHashes(target string, hashes *os.File, step storage.Extent, found []byte) error {
	known := make([]byte, len(found))
	if _, err := hashes.ReadAt(known, placeOfHash(step.Offset)); err != nil {
		return err
	}
	for chunk := range sums.Chunks.Units(step) {
		at := placeOfHash(chunk.Offset - step.Offset)
		if was := chunkHash(known[at:]); was == (chunkHash{}) || was == chunkHash(found[at:]) {
			continue
		}
		c.noteDamage(0, target, fmt.Sprintf("disk %s has changed in the MiB at byte %d", target, chunk.Offset))
		if err := c.save(); err != nil {
			return err
		}
		break
	}
	_, err := hashes.WriteAt(found, placeOfHash(step.Offset))
	return err
}
