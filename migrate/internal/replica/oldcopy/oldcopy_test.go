package oldcopy

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"handoff/internal/durable"
	"handoff/internal/owned"
	"handoff/internal/ownership"
	"handoff/migrate/internal/hosttest"
	"handoff/storage"
)

var must = hosttest.Must

func TestOnlyTheCopysOwnFilesAreRenamedAndDeleted(t *testing.T) {
	s, dir := NewStore(hosttest.NewHost(t)), t.TempDir()
	r := &record{ID: "0123456789abcdef", UUID: "9e1b89e0-b6cc-3599-3e47-44a521cb58d9"}
	for _, target := range []string{"vda", "vdb"} {
		path := filepath.Join(dir, target)
		must(t, os.WriteFile(path, []byte("old"), 0o600))
		r.Files = append(r.Files, file{Name: target, Layer: storage.Layer{Path: path}})
	}
	identity, err := owned.Identify(r.Files[0].Path)
	must(t, err)
	r.Files[0].Identity = &identity
	must(t, durable.Save(s.path(r.ID), r))
	for range 2 {
		disks, err := r.renameFiles()
		must(t, err)
		if content, _ := os.ReadFile(disks["vda"].Path); string(content) != "old" || disks["vdb"].Path != r.Files[1].Path {
			t.Fatalf("the disks are %v, and the first has %q", disks, content)
		}
		must(t, os.WriteFile(r.Files[0].Path, []byte("home again"), 0o600))
	}
	warning, err := s.Discard(t.Context(), r.ID)
	must(t, err)
	left, _ := filepath.Glob(filepath.Join(dir, "*"))
	if !slices.Equal(left, []string{r.Files[0].Path, r.Files[1].Path}) || !strings.Contains(warning, "vdb") || s.Has(r.ID) {
		t.Errorf("there is left %v, with the warning %q", left, warning)
	}
}

func TestOnlyAnOperatorEndsACopyThatIsPausedOrInConflict(t *testing.T) {
	own := ownership.Generation{ID: "own"}
	descendant := &ownership.Claim{Generation: ownership.Generation{Ancestors: []string{"own"}}}
	for name, c := range map[string]struct {
		latest                      *ownership.Claim
		isActive, isGivenUp, mayEnd bool
	}{
		"shut off":                  {latest: descendant, mayEnd: true},
		"paused":                    {latest: descendant, isActive: true},
		"paused, and given up":      {latest: descendant, isActive: true, isGivenUp: true, mayEnd: true},
		"in conflict":               {latest: &ownership.Claim{}},
		"in conflict, and given up": {latest: &ownership.Claim{}, isGivenUp: true, mayEnd: true},
	} {
		guest := ownership.GuestRecord{Generation: &own, Latest: c.latest, Fence: &ownership.Fence{IsGivenUp: c.isGivenUp}}
		if err := checkChosen(guest, c.isActive); (err == nil) != c.mayEnd {
			t.Errorf("%s: %v", name, err)
		}
	}
}
