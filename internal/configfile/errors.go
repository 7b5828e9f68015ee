package configfile

import (
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"sort"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// A MissingError is about a key that a file lacks, and so about none of its lines.
type MissingError struct{ Key, Wanted string }

func (e *MissingError) Error() string { return fmt.Sprintf("%s is missing; give %s", e.Key, e.Wanted) }

// A faultyFile is a file that has a mistake.
type faultyFile struct {
	content []byte
	entries []entry
	// blank is the document before any of the file was decoded into it.
	blank Document
}

// explain gives an error of decode the line and the key that it is about.
func (f faultyFile) explain(err error) error {
	if _, isMissing := errors.AsType[*MissingError](err); isMissing {
		return err
	}
	culprit := f.firstToCause(err)
	bad, isDecoders := errors.AsType[*toml.DecodeError](err)
	if isDecoders {
		err = errors.New(strings.TrimPrefix(bad.Error(), "toml: "))
	}
	if culprit < len(f.entries) {
		return f.explainEntry(f.entries[culprit], err)
	}
	if begins, isBroken := f.firstBrokenLine(); isBroken && isDecoders {
		line, _ := bad.Position()
		return f.explainSyntax(begins, line, err)
	}
	return err
}

// explainEntry says what a key takes, if it has the wrong type. The decoder would describe that by Go's types.
func (f faultyFile) explainEntry(e entry, err error) error {
	wanted := keysOf(f.blank)[strings.ToLower(e.key[0])]
	switch isInner := len(e.key) > 1; {
	case isInner && wanted.Kind() != reflect.Map:
		first := slices.IndexFunc(f.entries, func(other entry) bool { return other.key[0] == e.key[0] })
		return wrongType(f.entries[first], wanted)
	case isInner && (len(e.key) > 2 || e.kind != unstable.String):
		return e.explain(errors.New(`it must be like "here" = "there", with both in quotes`))
	case !isInner && e.kind != valueTypeOf(wanted).kind:
		return wrongType(e, wanted)
	}
	return e.explain(err)
}

// firstToCause finds the entry that gives this error, so that no check of a value has to know where
// that was written. With a mistake of syntax, there is none.
func (f faultyFile) firstToCause(err error) int {
	causes := func(text []byte) bool {
		got := decode(text, copyOf(f.blank))
		return got != nil && got.Error() == err.Error()
	}
	// Most mistakes show in one entry alone, which is quick to find in a long file.
	var header []byte
	for i, e := range f.entries {
		text := f.content[e.start:e.end]
		if e.isHeader {
			header, text = text, nil
		}
		if causes(slices.Concat(header, text)) {
			return i
		}
	}
	// The others need an earlier entry too, as when a key is given twice.
	return sort.Search(len(f.entries), func(i int) bool { return causes(f.content[:f.entries[i].end]) })
}

var assignment = regexp.MustCompile(`^\s*([\w.-]+|"[^"]*"|'[^']*')\s*=`)

// explainSyntax takes the line on which the broken entry begins, and that on which the parser gave up.
func (f faultyFile) explainSyntax(begins, line int, err error) error {
	text := strings.Split(string(f.content), "\n")[begins-1]
	match := assignment.FindStringSubmatch(text)
	if match == nil {
		return fmt.Errorf("line %d: %.40q is neither KEY = VALUE, a [table] nor a # comment: %w",
			begins, strings.TrimSpace(text), err)
	}
	key := match[1]
	if wanted, isKnown := keysOf(f.blank)[strings.ToLower(key)]; isKnown {
		err = fmt.Errorf("%w; it must be %s", err, valueTypeOf(wanted).words)
	}
	if line > begins {
		err = fmt.Errorf("at line %d: %w", line, err)
	}
	return fmt.Errorf("%s on line %d: %w", key, begins, err)
}

// firstBrokenLine returns the line on which the text begins that the parser could not make an entry of.
func (f faultyFile) firstBrokenLine() (line int, isBroken bool) {
	var sound []byte
	if n := len(f.entries); n > 0 {
		sound = f.content[:f.entries[n-1].end]
	}
	from := strings.Count(string(sound), "\n")
	for i, text := range strings.Split(string(f.content[len(sound):]), "\n") {
		if text = strings.TrimSpace(text); text != "" && !strings.HasPrefix(text, "#") {
			return from + i + 1, true
		}
	}
	return 0, false
}

// copyOf shares no list with the original, since the decoder may write into one.
func copyOf(original Document) Document {
	copied := reflect.New(reflect.TypeOf(original).Elem())
	copied.Elem().Set(reflect.ValueOf(original).Elem())
	for _, value := range copied.Elem().Fields() {
		if value.Kind() == reflect.Slice && !value.IsNil() {
			value.Set(reflect.AppendSlice(reflect.MakeSlice(value.Type(), 0, value.Len()), value))
		}
	}
	same, _ := reflect.TypeAssert[Document](copied)
	return same
}

// A KeyError is about a key whose value is well formed, but names something that is wrong.
type KeyError struct {
	Key string
	Err error
}

// Locate adds the file, and the line if the key is set there.
func (e *KeyError) Locate(path string) error {
	if line := LineOf(path, e.Key); line > 0 {
		return fmt.Errorf("%s: %s on line %d: %w", path, e.Key, line, e.Err)
	}
	return fmt.Errorf("%s: %s, which is left at its default: %w", path, e.Key, e.Err)
}

// LineOf returns 0 for a key that a file does not set.
func LineOf(path, key string) int {
	content, _ := ReadText(path) // A file that cannot be read sets no key.
	for _, e := range entriesOf(content) {
		if strings.EqualFold(e.key[0], key) {
			return e.line
		}
	}
	return 0
}
