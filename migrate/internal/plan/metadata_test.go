package plan

import (
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
)

// decideAll takes disks through the last two steps, as a negotiation does.
func (p pair) decideAll(t *testing.T, guest Guest) ([]*Layer, error) {
	layers, obstacles := p.planner.Decide(t.Context(), guest)
	if len(obstacles) > 0 {
		return nil, errors.Join(obstacles...)
	}
	rest := layers
	for i := range guest.Disks {
		for depth := range guest.Disks[i].Layers {
			err := p.checker.Check(t.Context(), &guest.Disks[i], depth, rest[0].LayerPlan)
			if errors.Is(err, ErrPlanAgain) {
				return p.decideAll(t, guest)
			} else if err != nil {
				return nil, err
			}
			rest = rest[1:]
		}
	}
	return layers, nil
}

// planDisk plans a guest with one disk, which diskAt describes for either host's directory.
func (p pair) planDisk(
	t *testing.T, diskAt func(dir string) domxml.Disk, method protocol.CopyMethod, isStopped bool,
) ([]*Layer, error) {
	t.Helper()
	survey := &Survey{Tracker: p.checker.Tracker}
	defer survey.Close()
	offer, err := survey.Describe(t.Context(), diskAt(p.source), method)
	if err != nil {
		return nil, err
	}
	offers := []protocol.DiskOffer{offer}
	if isStopped {
		parts, err := survey.DescribeParts(t.Context(), offer)
		if err != nil {
			return nil, err
		}
		offers = append(offers, parts...)
	}
	definition := &domxml.Definition{UUID: uuid, Disks: []domxml.Disk{diskAt(p.destination)}}
	guest := Guest{Definition: definition, Disks: offers, IsStopped: isStopped, FullCopy: p.checker.FullCopy}
	return p.decideAll(t, guest)
}

func diskOnQCOW2(dir string) domxml.Disk {
	disk := diskIn(dir)
	disk.Backing[0].Format = "qcow2"
	return disk
}

// newPairWithMetadata changes the source's base once the destination has a copy of it.
func newPairWithMetadata(t *testing.T, change, atDestination string) pair {
	p := newPair(t, `cd "$SOURCE"; qemu-img create -q -f qcow2 base 1M; qemu-img create -q -f qcow2 -b base -F qcow2 top
		cp base "$DESTINATION"; `+change+`; cd "$DESTINATION"; `+atDestination)
	p.checker.Extensions = append(p.checker.Extensions, protocol.ImageHistory)
	return p
}

const addBitmap = `qemu-img bitmap --add base since`

func TestBackingFileIsUsedOnlyWithItsMetadata(t *testing.T) {
	for _, change := range []string{addBitmap, `qemu-img snapshot -c first base`} {
		for _, method := range []protocol.CopyMethod{protocol.Mirrored, protocol.Tracked} {
			layers, err := newPairWithMetadata(t, change, `:`).planDisk(t, diskOnQCOW2, method, false)
			if err != nil {
				t.Fatal(err)
			}
			base := layers[1]
			if base.Action != protocol.CopyFile || !strings.HasPrefix(filepath.Base(base.Path), "base.handoff-") {
				t.Errorf("after %q, a %s disk's base is %q at %s", change, method, base.Action, base.Path)
			}
			layers, err = newPairWithMetadata(t, change, `cp "$SOURCE/base" .`).planDisk(t, diskOnQCOW2, method, false)
			if err != nil || layers[1].Action != protocol.Compare {
				t.Errorf("after %q, a true copy of a %s disk's base is not used: %v", change, method, err)
			}
		}
	}
}

func TestSourceTakesNoPlanThatLeavesBitmapsBehind(t *testing.T) {
	p := newPairWithMetadata(t, addBitmap, `cp "$SOURCE/base" .`)
	flatThere := func(dir string) domxml.Disk {
		disk := diskOnQCOW2(dir)
		if dir == p.destination {
			disk.Backing, disk.ChainEnds = nil, true
		}
		return disk
	}
	if _, err := p.planDisk(t, flatThere, protocol.Mirrored, false); !errors.Is(err, errBackfillLosesBitmaps) {
		t.Errorf("a flat copy gets %v", err)
	}
	isNew := func(e protocol.Extension) bool { return e == protocol.ImageHistory }
	p.checker.Extensions = slices.DeleteFunc(p.checker.Extensions, isNew)
	if _, err := p.planDisk(t, diskOnQCOW2, protocol.Tracked, false); !errors.Is(err, errPeerIgnoresBitmaps) {
		t.Errorf("an earlier release gets %v", err)
	}
	p.checker.FullCopy = true
	if _, err := p.planDisk(t, flatThere, protocol.Mirrored, false); err != nil {
		t.Errorf("libvirt merges the bitmaps of a full copy, which gets %v", err)
	}
}
