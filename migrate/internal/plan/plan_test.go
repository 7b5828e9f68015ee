package plan

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/protocol"
	"handoff/storage"
)

const uuid = "00112233-4455-6677-8899-aabbccddeeff"

// A pair is two hosts' image directories. The source has an overlay, top, on a raw base.
type pair struct {
	source, destination string
	planner             *Planner
	checker             Checker
}

func newPair(t *testing.T, setUpDestination string) pair {
	t.Helper()
	p := pair{source: t.TempDir(), destination: t.TempDir()}
	cmd := exec.Command("sh", "-ec", `
		overlay() { qemu-img create -q -f qcow2 -b base -F raw top; }
		cd "$SOURCE"; echo system >base; truncate -s 1M base; overlay
		cd "$DESTINATION"; `+setUpDestination)
	cmd.Env = append(os.Environ(), "SOURCE="+p.source, "DESTINATION="+p.destination)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	state, extensions := t.TempDir(), protocol.Extensions{protocol.SharingEvidence, protocol.AnyDisk}
	tracker, catalog := storage.NewTracker(state, state), storage.NewCatalog(state)
	p.planner = &Planner{
		Tracker: tracker, Catalog: catalog, LeftDisks: storage.NewDepartures(state),
		Directories: []string{p.destination}, Extensions: extensions,
	}
	p.checker = Checker{Tracker: tracker, Catalog: catalog, Extensions: extensions}
	return p
}

func diskIn(dir string) domxml.Disk {
	return domxml.Disk{
		Target: "vda", Source: domxml.Source{Path: filepath.Join(dir, "top"), Format: "qcow2"},
		Backing: []domxml.Source{{Path: filepath.Join(dir, "base"), Format: "raw"}},
	}
}

func (p pair) describe(t *testing.T, method protocol.CopyMethod) protocol.DiskOffer {
	t.Helper()
	survey := &Survey{Tracker: p.checker.Tracker}
	t.Cleanup(survey.Close)
	offer, err := survey.Describe(t.Context(), diskIn(p.source), method)
	if err != nil {
		t.Fatal(err)
	}
	return offer
}

// plan takes a disk through all three steps.
func (p pair) plan(
	t *testing.T, offer protocol.DiskOffer, neighbours ...*domxml.Definition,
) (actions []protocol.Action, err error) {
	definition := &domxml.Definition{UUID: uuid, Disks: []domxml.Disk{diskIn(p.destination)}}
	guest := Guest{Definition: definition, Disks: []protocol.DiskOffer{offer}, Neighbours: neighbours}
	layers, obstacles := p.planner.Decide(t.Context(), guest)
	if len(obstacles) > 0 {
		return nil, errors.Join(obstacles...)
	}
	for depth, layer := range layers {
		err := p.checker.Check(t.Context(), &offer, depth, layer.LayerPlan)
		if errors.Is(err, ErrPlanAgain) {
			return p.plan(t, offer, neighbours...)
		} else if err != nil {
			return nil, err
		}
		actions = append(actions, layer.Action)
	}
	return actions, nil
}

// predict asks what `handoff warm` would be told.
func (p pair) predict(t *testing.T, offer protocol.DiskOffer) (actions []protocol.Action) {
	var files []protocol.PresendFile
	for depth, layer := range offer.Layers {
		there := storage.Layer{Path: filepath.Join(p.destination, filepath.Base(layer.Path)), Format: layer.Format}
		files = append(files, protocol.PresendFile{
			Layer: there, Proof: layer.Proof, Evidence: layer.Evidence, Writable: depth == 0,
		})
	}
	for _, plan := range p.planner.Predict(t.Context(), files) {
		actions = append(actions, plan.Action)
	}
	return actions
}

func TestHandoffAndWarmingAgreeOnEachLayer(t *testing.T) {
	for name, c := range map[string]struct {
		destination string
		want        []protocol.Action
	}{
		"nothing there":     {`:`, []protocol.Action{protocol.CopyFile, protocol.CopyFile}},
		"the base is there": {`cp "$SOURCE/base" .`, []protocol.Action{protocol.CopyFile, protocol.Compare}},
		"an empty overlay":  {`cp "$SOURCE/base" .; overlay`, []protocol.Action{protocol.CopyFile, protocol.Compare}},
		"a shared base":     {`ln "$SOURCE/base" .`, []protocol.Action{protocol.CopyFile, protocol.Share}},
		"all is shared":     {`ln "$SOURCE/base" "$SOURCE/top" .`, []protocol.Action{protocol.Share, protocol.Share}},
	} {
		p := newPair(t, c.destination)
		offer := p.describe(t, protocol.Tracked)
		if got, err := p.plan(t, offer); err != nil || !slices.Equal(got, c.want) {
			t.Errorf("%s: a handoff gets %q, want %q: %v", name, got, c.want, err)
		}
		if got := p.predict(t, offer); !slices.Equal(got, c.want) {
			t.Errorf("%s: warming gets %q, want %q", name, got, c.want)
		}
	}
}

func TestPlanThatWouldLoseDataIsRefused(t *testing.T) {
	for name, c := range map[string]struct {
		destination string
		method      protocol.CopyMethod
		declared    bool
		neighbour   bool
		want        string
	}{
		"not copied":        {destination: `:`, want: "would be left behind"},
		"a file in the way": {destination: `echo precious >top`, method: protocol.Mirrored, want: "is in the way"},
		"another domain's disk": {
			destination: `:`, method: protocol.Mirrored, neighbour: true, want: `in use by domain "other"`,
		},
		"a symlink out": {
			destination: `ln -s "$SOURCE/top" .`, method: protocol.Mirrored, want: "disk_directories",
		},
		"declared, but absent": {
			destination: `:`, method: protocol.Mirrored, declared: true, want: "is not the guest's disk",
		},
		"declared, but separate": {
			destination: `cp "$SOURCE"/* .`, method: protocol.Mirrored, declared: true, want: "is not the guest's disk",
		},
	} {
		p := newPair(t, c.destination)
		if c.declared {
			p.planner.SharedDirectories = p.planner.Directories
		}
		var neighbours []*domxml.Definition
		if c.neighbour {
			neighbours = append(neighbours, &domxml.Definition{Name: "other", Disks: []domxml.Disk{diskIn(p.destination)}})
		}
		_, err := p.plan(t, p.describe(t, c.method), neighbours...)
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

func TestSourceTakesNoPlanThatLeavesADiskBehind(t *testing.T) {
	p := newPair(t, `:`)
	offer := p.describe(t, protocol.Mirrored)
	for _, action := range []protocol.Action{protocol.Skip, protocol.Compare, protocol.CopyFile, "of-a-later-release"} {
		if err := p.checker.Check(t.Context(), &offer, 0, protocol.LayerPlan{Action: action}); err == nil {
			t.Errorf("a writable disk may be %q", action)
		}
	}
}

func TestBackingFileWithOtherContent(t *testing.T) {
	const otherBase = `echo another >base; truncate -s 1M base`
	for method, want := range map[protocol.CopyMethod][]protocol.Action{
		protocol.Mirrored: {protocol.Mirror, protocol.Skip},
		protocol.Tracked:  {protocol.CopyFile, protocol.CopyFile},
	} {
		p := newPair(t, otherBase)
		if got, err := p.plan(t, p.describe(t, method)); err != nil || !slices.Equal(got, want) {
			t.Errorf("a %s disk gets %q, want %q: %v", method, got, want, err)
		}
		p.checker.Extensions = protocol.Extensions{protocol.SharingEvidence}
		_, err := p.plan(t, p.describe(t, method))
		if err == nil || !strings.Contains(err.Error(), "has other content") {
			t.Errorf("with a peer that cannot plan again, a %s disk gets %v", method, err)
		}
	}
}
