"""Text, tables, trees and arrays, whatever they hold."""
