package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"reflect"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

type document interface{ validate() error }

// readTOML is the one place where files that people write are read.
func readTOML(path string, into document) error {
	content, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if content, _, err = transform.Bytes(unicode.BOMOverride(guessEncoding(content).NewDecoder()), content); err == nil {
		content = []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00a0", " ").Replace(string(content)))
		err = cmp.Or(checkDecoded(content), explain(toml.NewDecoder(bytes.NewReader(content)).DisallowUnknownFields().Decode(into), into))
	}
	if err == nil {
		err = into.validate()
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// guessEncoding finds UTF-16 without a byte-order mark by the zero in its first letter.
func guessEncoding(content []byte) encoding.Encoding {
	switch bytes.IndexByte(content[:min(2, len(content))], 0) {
	case 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case 1:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return unicode.UTF8
}

// checkDecoded refuses to guess a code page, unless only a comment line depends on it.
func checkDecoded(content []byte) error {
	for i, line := range strings.Split(string(content), "\n") {
		if strings.Contains(line, "\ufffd") && !strings.HasPrefix(strings.TrimSpace(line), "#") {
			return fmt.Errorf("line %d is neither UTF-8 nor UTF-16; save the file as UTF-8", i+1)
		}
	}
	return nil
}

func explain(err error, into document) error {
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		key := strings.Join(unknown.Errors[0].Key(), ".")
		return fmt.Errorf("line %d: unknown key %q; the nearest is %q", line, key, nearestKey(key, into))
	}
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		return fmt.Errorf("line %d: %s", line, strings.TrimPrefix(bad.Error(), "toml: "))
	}
	return err
}

func nearestKey(key string, of document) (nearest string) {
	for field := range reflect.TypeOf(of).Elem().Fields() {
		if name := field.Tag.Get("toml"); name != "-" && (nearest == "" || editDistance(key, name) < editDistance(key, nearest)) {
			nearest = name
		}
	}
	return nearest
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
