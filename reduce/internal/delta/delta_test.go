package delta

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"handoff/reduce/internal/blocktest"
	"handoff/reduce/internal/format"
)

func TestVCDIFFAgreesWithXdelta3(t *testing.T) {
	binary := blocktest.Program(t)
	source := filepath.Join(t.TempDir(), "source")
	xdelta3 := func(input []byte, args ...string) []byte {
		// Its default buffers take far longer to clear than one block takes to code.
		args = append(args, "-B", "524288", "-W", "16384", "-D", "-R", "-c", "-s", source)
		cmd := exec.Command("xdelta3", args...)
		cmd.Stdin = bytes.NewReader(input)
		out, err := cmd.Output()
		if err != nil {
			t.Fatalf("xdelta3 %s: %v", args, err)
		}
		return out
	}
	for i := range 40 {
		at := i * (len(binary) / 41)
		old := binary[at:][:format.BlockSize]
		target := blocktest.Edited(binary[at+i*i*3:][:format.BlockSize], byte(i))
		got := make([]byte, format.BlockSize)
		if err := os.WriteFile(source, old, 0o600); err != nil {
			t.Fatal(err)
		}
		if !bytes.Equal(xdelta3(encodeVCDIFF(old, target), "-d"), target) {
			t.Errorf("case %d: xdelta3 reads our delta otherwise", i)
		}
		theirs := xdelta3(target, "-e", "-9", "-n", "-A=", "-S", "none")
		if err := decodeVCDIFF(old, theirs, got); err != nil || !bytes.Equal(got, target) {
			t.Errorf("case %d: we read xdelta3's delta otherwise: %v", i, err)
		}
	}
}

func FuzzDeltas(f *testing.F) {
	old := blocktest.Noise(0)
	algorithms := map[string]Algorithm{"xor": XOR, "VCDIFF": VCDIFF, "bsdiff": BSDiff}
	for _, d := range algorithms {
		f.Add(d.Diff(old, blocktest.Edited(slices.Concat(old[50:], old[:50]), 1)))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		target, got := slices.Concat(input, old)[:format.BlockSize], make([]byte, format.BlockSize)
		for name, d := range algorithms {
			_ = d.Patch(old, input, got)
			if err := d.Patch(old, d.Diff(old, target), got); err != nil || !bytes.Equal(got, target) {
				t.Errorf("%s does not come back: %v", name, err)
			}
		}
	})
}
