"""Tiny models of many families from `transformers`, with random weights."""

import numpy as np
import torch
import transformers
from torch import nn

VOCABULARY = 50
MAX_LENGTH = 16
SIDE = 32

_BODY = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 4, "intermediate_size": 24}
_TOKENS = {"vocab_size": VOCABULARY, "pad_token_id": 1, "bos_token_id": 0, "eos_token_id": 2}
_TEXT = {**_BODY, **_TOKENS, "max_position_embeddings": 32}
_GROUPED = {**_TEXT, "num_key_value_heads": 2, "head_dim": 4}
_WINDOWED = {**_GROUPED, "sliding_window": 4}
_GPT = {**_TOKENS, "n_embd": 16, "n_layer": 2, "n_head": 4, "n_positions": 32}
_T5 = {**_TOKENS, "d_model": 16, "d_kv": 4, "d_ff": 24, "num_layers": 1, "num_heads": 4}
_BART = {
    f"{half}_{name}": size
    for half in ("encoder", "decoder")
    for name, size in {"layers": 1, "attention_heads": 4, "ffn_dim": 24}.items()
}
_PATCHES = {**_BODY, "image_size": SIDE, "patch_size": 8}
_STAGES = {"hidden_sizes": [8, 16], "depths": [1, 1]}

CLASSIFIERS = {
    "bert": _TEXT,
    "distilbert": {**_TOKENS, "dim": 16, "n_layers": 2, "n_heads": 4, "hidden_dim": 24},
    "roberta": _TEXT,
    "xlm-roberta": _TEXT,
    "mpnet": _TEXT,
    "albert": {**_TEXT, "embedding_size": 8},
    "electra": {**_TEXT, "embedding_size": 8},
    "deberta-v2": {
        **_TEXT,
        "pooler_hidden_size": 16,
        "relative_attention": True,
        "position_buckets": 8,
        "pos_att_type": ["p2c", "c2p"],
        "share_att_key": True,
        "norm_rel_ebd": "layer_norm",
    },
    "modernbert": {**_TEXT, "cls_token_id": 0, "sep_token_id": 2, "local_attention": 4},
    "gpt2": _GPT,
    "llama": _GROUPED,
    "t5": {**_T5, "decoder_start_token_id": 1},
    "bart": {**_TOKENS, **_BART, "d_model": 16, "max_position_embeddings": 32},
}
LANGUAGE_MODELS = {
    "gpt2": _GPT,
    "gpt_neo": {
        **_TOKENS,
        "hidden_size": 16,
        "num_layers": 2,
        "num_heads": 4,
        "max_position_embeddings": 32,
        "window_size": 4,
        "attention_types": [[["global", "local"], 1]],
    },
    "gpt_neox": {**_TEXT, "hidden_size": 32},
    "gptj": {**_GPT, "rotary_dim": 2},
    "opt": {**_TEXT, "ffn_dim": 24, "word_embed_proj_dim": 16},
    "bloom": {**_TOKENS, "hidden_size": 16, "n_layer": 2, "n_head": 4},
    "falcon": {**_TOKENS, "hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 4},
    "llama": {**_GROUPED, "tie_word_embeddings": True},
    "mistral": _WINDOWED,
    "qwen2": _GROUPED,
    "qwen3": _GROUPED,
    "gemma": _GROUPED,
    "gemma2": _WINDOWED,
    "gemma3_text": _WINDOWED,
    "olmo2": _GROUPED,
    "phi": _TEXT,
    "phi3": _TEXT,
}
IMAGE_CLASSIFIERS = {
    "vit": _PATCHES,
    "deit": _PATCHES,
    "beit": {**_PATCHES, "use_relative_position_bias": True},
    # Made for larger images, so that it resizes its positions.
    "dinov2": {**_PATCHES, "image_size": 48},
    "swin": {
        "image_size": SIDE,
        "patch_size": 4,
        "embed_dim": 8,
        "depths": [2, 1],
        "num_heads": [2, 2],
        "window_size": 4,
    },
    "resnet": {**_STAGES, "embedding_size": 8},
    "regnet": {**_STAGES, "embedding_size": 8, "groups_width": 4},
    "convnext": {**_STAGES, "num_stages": 2, "drop_path_rate": 0.1},
    "convnextv2": {**_STAGES, "num_stages": 2},
    "mobilenet_v2": {"image_size": SIDE, "depth_multiplier": 0.1, "finegrained_output": False},
}


class TextModel(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, tokens):
        return self.model(input_ids=tokens[:, 0].long(), attention_mask=tokens[:, 1].long()).logits


class ImageModel(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, pixels):
        return self.model(pixel_values=pixels / 127.5 - 1).logits


def make_classifier(family, **options):
    return TextModel(_make("SequenceClassification", family, CLASSIFIERS[family], options))


def make_language_model(family, **options):
    return TextModel(_make("CausalLM", family, LANGUAGE_MODELS[family], options))


def make_image_classifier(family, **options):
    return ImageModel(_make("ImageClassification", family, IMAGE_CLASSIFIERS[family], options))


def _make(head, family, settings, options):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(family, **settings, num_labels=3, use_cache=False)
    if family == "deit":
        return shake(transformers.DeiTForImageClassification(config))
    return shake(getattr(transformers, f"AutoModelFor{head}").from_config(config, **options))


@torch.no_grad()
def shake(module):
    """Biases of 0, gains of 1 and tiny matrices would hide mistakes."""
    for name, tensor in module.state_dict().items():
        if tensor.is_floating_point():
            noise = torch.rand_like(tensor) if name.endswith("running_var") else torch.randn_like(tensor)
            tensor.add_(noise, alpha=0.2 if tensor.ndim < 2 else 0.5 / tensor[0].numel() ** 0.5)
    return module


def make_texts(rows, length):
    """[rows, ids and mask, length]. Each row is shorter than the one before, and has an end mark."""
    ids = np.random.default_rng(length).integers(3, VOCABULARY, (rows, length))
    ends = np.maximum(length - 2 * np.arange(rows), 1)
    ids[np.arange(rows), ends - 1] = _TOKENS["eos_token_id"]
    mask = np.arange(length) < ends[:, None]
    return np.stack([np.where(mask, ids, _TOKENS["pad_token_id"]), mask], axis=1).astype(np.int32)


def make_images(rows):
    return np.random.default_rng(rows).integers(0, 256, (rows, 3, SIDE, SIDE), np.uint8)
