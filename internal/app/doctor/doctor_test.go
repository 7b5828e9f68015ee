package doctor

import (
	"testing"

	"handoff/internal/virt"
)

func TestOnlyAnUntestedVersionGetsAdvice(t *testing.T) {
	tested := virt.Version{Major: 11, Minor: 1}
	for found, want := range map[virt.Version]int{{Major: 7, Minor: 2}: 0, tested: 0, {Major: 11, Minor: 2}: 1, {Major: 12}: 1} {
		var e exam
		e.version("QEMU", found, tested)
		if len(e.findings) != want {
			t.Errorf("%s: got %+v", found, e.findings)
		}
	}
}
