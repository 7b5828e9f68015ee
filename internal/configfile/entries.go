package configfile

import (
	"bytes"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/pelletier/go-toml/v2/unstable"
)

// An entry is one of a file's keys or table headers, as it was written.
type entry struct {
	// key starts with that of its table.
	key  []string
	line int
	// start and end are the offsets of its lines.
	start, end int
	// kind is Invalid for a list, and InlineTable for a table, that holds anything but strings.
	kind     unstable.Kind
	isHeader bool
	// inner has the keys of an inline table.
	inner []string
}

// name returns the key as an error message shows it.
func (e entry) name() string {
	if len(e.key) == 1 {
		return e.key[0]
	}
	return fmt.Sprintf("%s.%q", e.key[0], strings.Join(e.key[1:], "."))
}

func (e entry) explain(err error) error {
	return fmt.Errorf("%s on line %d: %w", e.name(), e.line, err)
}

// entriesOf stops at the first mistake of syntax.
func entriesOf(content []byte) (entries []entry) {
	var parser unstable.Parser
	parser.Reset(content)
	var table []string
	previous := entry{line: 1}
	for parser.NextExpression() {
		expression := parser.Expression()
		next := entry{kind: unstable.Table}
		for parts := expression.Key(); parts.Next(); {
			next.key = append(next.key, string(parts.Node().Data))
			next.start = int(parts.Node().Raw.Offset)
		}
		next.start = bytes.LastIndexByte(content[:next.start], '\n') + 1
		// The parser would count each line's number from the top of the file.
		next.line = previous.line + bytes.Count(content[previous.start:next.start], []byte("\n"))
		next.end = next.start
		if expression.Kind == unstable.KeyValue {
			next.key = slices.Concat(table, next.key)
			next.kind = kindOf(expression.Value())
			next.inner = innerKeys(expression.Value())
			next.end = int(expression.Raw.Offset + expression.Raw.Length)
		} else {
			table = next.key
			next.isHeader = true
		}
		next.end = endOfLine(content, next.end)
		entries = append(entries, next)
		previous = next
	}
	return entries
}

func endOfLine(content []byte, from int) int {
	if i := bytes.IndexByte(content[from:], '\n'); i >= 0 {
		return from + i + 1
	}
	return len(content)
}

func innerKeys(value *unstable.Node) (keys []string) {
	for pairs := value.Children(); value.Kind == unstable.InlineTable && pairs.Next(); {
		key := pairs.Node().Key()
		key.Next()
		keys = append(keys, string(key.Node().Data))
	}
	return keys
}

func kindOf(value *unstable.Node) unstable.Kind {
	if value.Kind == unstable.InlineTable {
		for pairs := value.Children(); pairs.Next(); {
			if pairs.Node().Value().Kind != unstable.String {
				return unstable.InlineTable
			}
		}
		return unstable.Table
	}
	for items := value.Children(); value.Kind == unstable.Array && items.Next(); {
		if items.Node().Kind != unstable.String {
			return unstable.Invalid
		}
	}
	return value.Kind
}

// keysOf returns the type of each key that a document takes.
func keysOf(of Document) map[string]reflect.Type {
	keys := map[string]reflect.Type{}
	for field := range reflect.TypeOf(of).Elem().Fields() {
		if key, _, _ := strings.Cut(field.Tag.Get("toml"), ","); key != "" && key != "-" {
			keys[key] = field.Type
		}
	}
	return keys
}

// checkKeys finds a key that is unknown, or is used as a table and is none. The decoder would too,
// but it goes on to describe every other, in a time that grows with the square of their number.
func checkKeys(entries []entry, of Document) error {
	keys := keysOf(of)
	for _, e := range entries {
		wanted, isKnown := keys[strings.ToLower(e.key[0])]
		if !isKnown {
			return fmt.Errorf("line %d: unknown key %q; the nearest is %q",
				e.line, e.key[0], nearestKey(e.key[0], keys))
		}
		isStray := func(key string) bool { return !takesInnerKey(wanted, key) }
		if len(e.key) > 1 && isStray(e.key[1]) || slices.ContainsFunc(e.inner, isStray) {
			return wrongType(e, wanted)
		}
	}
	return nil
}

// takesInnerKey is true for the fields of a size and the like too, since release 0.2.0 took those.
func takesInnerKey(value reflect.Type, key string) bool {
	if value.Kind() != reflect.Struct {
		return value.Kind() == reflect.Map
	}
	_, isField := value.FieldByNameFunc(func(name string) bool { return strings.EqualFold(name, key) })
	return isField
}

func nearestKey(key string, among map[string]reflect.Type) (nearest string) {
	least := math.MaxInt
	for name := range among {
		distance := levenshtein.ComputeDistance(key, name)
		if distance < least || distance == least && name < nearest {
			nearest, least = name, distance
		}
	}
	return nearest
}
