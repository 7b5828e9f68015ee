package reduce

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"testing"
)

// These run on as many cores as -cpu says, so -cpu 1 gives MB/s a core.

const benchSize = 32 << 20

// benchContent is the code and tables of the go command, with each block made unlike any other. Unlike this program,
// that is the same for two commits which are compared.
func benchContent(b *testing.B) []byte {
	path, err := exec.LookPath("go")
	if err != nil {
		b.Fatal(err)
	}
	program, err := os.ReadFile(path)
	if err != nil {
		b.Fatal(err)
	}
	content := bytes.Repeat(program, benchSize/len(program)+1)[:benchSize]
	for at := 0; at < benchSize; at += BlockSize {
		binary.LittleEndian.PutUint64(content[at:], uint64(at+1))
	}
	return content
}

func benchTunings() (tunings []Tuning) {
	for _, mode := range []Mode{{}, {Codec: S2}} {
		tunings = append(tunings, Tuning{Mode: mode, SkipHistory: true, SkipBases: true}, Tuning{Mode: mode})
	}
	for _, mode := range []Mode{{Codec: Zstd, Level: 2}, {Similar, Zstd, 2}, {Codec: LZMA, Level: 2}} {
		tunings = append(tunings, Tuning{Mode: mode})
	}
	return tunings
}

func eachTuning(b *testing.B, run func(b *testing.B, archive Archive, pack func(io.Writer))) {
	content := benchContent(b)
	for _, tuning := range benchTunings() {
		b.Run(fmt.Sprintf("%s/history=%t", tuning.Mode, !tuning.SkipHistory), func(b *testing.B) {
			historyFile, err := os.CreateTemp(b.TempDir(), "")
			if err != nil {
				b.Fatal(err)
			}
			defer historyFile.Close()
			archive := Archive{Common{HistoryBlocks: MaxHistoryBlocks, TakesXXH64: true}, historyFile}
			tuning.SegmentSize = 1 << 20
			b.SetBytes(benchSize)
			b.ReportAllocs()
			run(b, archive, func(w io.Writer) {
				_, err := archive.Pack(b.Context(), w, NewCores(runtime.GOMAXPROCS(0)), tuning, func(e *Encoder) error {
					return e.Write(0, 0, content)
				})
				if err != nil {
					b.Fatal(err)
				}
			})
		})
	}
}

func BenchmarkEncode(b *testing.B) {
	eachTuning(b, func(b *testing.B, _ Archive, pack func(io.Writer)) {
		for b.Loop() {
			pack(io.Discard)
		}
	})
}

func BenchmarkDecode(b *testing.B) {
	eachTuning(b, func(b *testing.B, archive Archive, pack func(io.Writer)) {
		var segments bytes.Buffer
		pack(&segments)
		for b.Loop() {
			if err := archive.Unpack(bytes.NewReader(segments.Bytes()), Discard); err != nil {
				b.Fatal(err)
			}
		}
	})
}
