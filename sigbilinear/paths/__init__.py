"""Signatures and log-signatures of paths, with the names, arguments and layouts of signatory 1.2.

    import sigbilinear.paths as signatory

The interface is that of Kidger and Lyons, "Signatory", ICLR 2021.
"""

from sigbilinear.paths.algebra import extract_signature_term, multi_signature_combine, signature_combine
from sigbilinear.paths.augmentations import AddTime, Augment, LeadLag, add_time, lead_lag
from sigbilinear.paths.functions import logsignature, signature, signature_to_logsignature
from sigbilinear.paths.intervals import Path
from sigbilinear.paths.modules import LogSignature, Signature, SignatureToLogSignature
from sigbilinear.paths.words import all_words, logsignature_channels, lyndon_brackets, lyndon_words, signature_channels

# signatory has both spellings.
Logsignature = LogSignature
SignatureToLogsignature = SignatureToLogSignature

__all__ = [
    "AddTime",
    "Augment",
    "LeadLag",
    "LogSignature",
    "Logsignature",
    "Path",
    "Signature",
    "SignatureToLogSignature",
    "SignatureToLogsignature",
    "add_time",
    "all_words",
    "extract_signature_term",
    "lead_lag",
    "logsignature",
    "logsignature_channels",
    "lyndon_brackets",
    "lyndon_words",
    "multi_signature_combine",
    "signature",
    "signature_channels",
    "signature_combine",
    "signature_to_logsignature",
]
